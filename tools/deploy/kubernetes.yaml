# Three nodes. They need a Secret named elcache: docs/guides/kubernetes.md has the commands.
apiVersion: v1
kind: ConfigMap
metadata:
  name: elcache
data:
  elcache.toml: |
    [node]
    listen = ":7890"
    http = ":8080"
    log_format = "json"

    [memory]
    # The container's memory must exceed 1.1 times this plus 64 MiB.
    size = "4GiB"

    [disk]
    dir = "/data/elcache"
    size = "90GiB"

    [cluster]
    seeds = ["elcache-peers:7890"]

    [auth]
    cluster_secret_file = "/etc/elcache/secrets/cluster-secret"
    write_token_file = "/etc/elcache/secrets/write-token"
---
# For seeds, and for the pods' own names. A node turns ready only after it has met
# the others, so these must resolve for pods that are not ready.
apiVersion: v1
kind: Service
metadata:
  name: elcache-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: elcache
  ports:
    - name: elca
      port: 7890
---
# For clients.
apiVersion: v1
kind: Service
metadata:
  name: elcache
spec:
  selector:
    app.kubernetes.io/name: elcache
  ports:
    - name: elca
      port: 7890
    - name: http
      port: 8080
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: elcache
spec:
  # Keep it below cluster.replicas.
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: elcache
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: elcache
spec:
  replicas: 3
  serviceName: elcache-peers
  # After a full stop, the first pod would wait for peers that wait for it.
  # Updates still take one pod at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: elcache
  template:
    metadata:
      labels:
        app.kubernetes.io/name: elcache
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # For the sleep below, limits.shutdown_timeout, and writing out all that waits for the disk.
      terminationGracePeriodSeconds: 150
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: elcache
      containers:
        - name: elcached
          image: registry.example/elcache:devel
          args: ["--config", "/etc/elcache/config/elcache.toml"]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            # A pod keeps this name when it restarts, while its IP address may go to
            # another pod. The resolver's search path adds the cluster's domain.
            - name: ELCACHE_NODE_ADVERTISE
              value: "$(POD_NAME).elcache-peers.$(POD_NAMESPACE).svc:7890"
          ports:
            - name: elca
              containerPort: 7890
            - name: http
              containerPort: 8080
          # Services stop sending to a pod only some seconds after its stop has begun.
          lifecycle:
            preStop:
              sleep:
                seconds: 10
          # /health answers once the disk tier is recovered. This allows 15 minutes.
          startupProbe:
            httpGet:
              path: /health
              port: http
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 180
          readinessProbe:
            httpGet:
              path: /ready
              port: http
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet:
              path: /health
              port: http
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests:
              cpu: "2"
              memory: 5Gi
            limits:
              memory: 5Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: ["ALL"]
          volumeMounts:
            - name: data
              mountPath: /data
            - name: config
              mountPath: /etc/elcache/config
              readOnly: true
            - name: secrets
              mountPath: /etc/elcache/secrets
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: elcache
        - name: secrets
          secret:
            secretName: elcache
            defaultMode: 288 # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: ["ReadWriteOnce"]
        resources:
          requests:
            storage: 100Gi
