"""Uses a bucket through boto3. Usage: STEP ENDPOINT CA_FILE BUCKET ODD_KEY"""

import pathlib
import sys

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

step, endpoint, authority, bucket, odd_key = sys.argv[1:]


def client(**settings):
    return boto3.client("s3", endpoint_url=endpoint, verify=authority, config=Config(**settings))


s3 = client()


def keys(prefix):
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix, PaginationConfig={"PageSize": 2})
    return [item["Key"] for page in pages for item in page.get("Contents", [])]


def error_of(call, **arguments):
    try:
        call(Bucket=bucket, **arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return None


def work():
    for path in pathlib.Path("up").rglob("*"):
        if path.is_file():
            s3.upload_file(str(path), bucket, f"dir/{path.relative_to('up')}")
    for key in keys("dir/"):
        print(key)
        path = pathlib.Path("down", key.removeprefix("dir/"))
        path.parent.mkdir(parents=True, exist_ok=True)
        s3.download_file(bucket, key, str(path))

    body = pathlib.Path("up/100%").read_bytes()
    # The next request takes the same connection, and hangs unless this one got a 100 Continue.
    s3.put_object(Bucket=bucket, Key=odd_key, Body=b"")
    etag = s3.put_object(Bucket=bucket, Key=odd_key, Body=body, ContentType="text/x", Metadata={"note": "a b"})["ETag"]
    got = s3.get_object(Bucket=bucket, Key=odd_key, Range="bytes=5-9", IfMatch=etag)
    assert (got["Body"].read(), got["ContentType"], got["Metadata"]) == (body[5:10], "text/x", {"note": "a b"}), got
    assert keys(odd_key[:5]) == [odd_key]
    assert error_of(s3.get_object, Key=odd_key, IfNoneMatch=etag) == "304"
    assert error_of(s3.get_object, Key="absent") == "NoSuchKey"
    assert error_of(s3.put_object_acl, Key=odd_key, ACL="public-read") == "NotImplemented"
    for version in "s3", "s3v4":
        print("presigned", client(signature_version=version).generate_presigned_url("get_object", {"Bucket": bucket, "Key": odd_key}))


def remove():
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in keys("")]})
    assert "Errors" not in result, result


{"work": work, "remove": remove}[step]()
