package recordlog

import "bytes"

// Check reads all of a log that is not open, and changes nothing. It returns
// the number of intact records that Open would find, and what is wrong. What a
// crash leaves at the end of a log is not wrong.
func Check(c Config) (records int, problems []string, err error) {
	p := replay{Log: newLog(c)}
	defer p.CloseIndex()
	if err := p.run(); err != nil {
		return 0, nil, err
	}
	if p.headCopies == 1 {
		p.damaged("%s: one of its two copies is damaged", p.headPath())
	}
	for _, r := range p.regions {
		if p.isObsolete(r) {
			continue
		}
		err := p.scan(p.salt, r.start, max(r.start, p.floor), r.end, func(s *scanner) error {
			records += p.checkRegion(r, s)
			return nil
		})
		if err != nil {
			return 0, nil, err
		}
	}
	return records, p.damage, nil
}

// checkRegion reports the damage in r, and counts its intact live records.
func (p *replay) checkRegion(r *region, s *scanner) (records int) {
	damagedAt := func(what string, pos int64) {
		p.damaged("%s: damaged %s at offset %d", p.regionPath(r.start), what, r.offset(pos))
	}
	if r.start < p.head.synced && !bytes.Equal(s.bytes(r.start-regionHeader, regionHeader), encodeRegionHeader(r.start)) {
		damagedAt("header", r.start-regionHeader)
	}
	for want := s.pos; want < r.end; want = s.pos {
		pos, sum, ok := s.next()
		if !ok || pos != want {
			damagedAt("record", want)
		}
		if !ok {
			break
		}
		if sum.tombstone() {
			continue
		}
		if _, ok := parseBody(s.bytes(pos, sum.size)); !ok {
			damagedAt("record", pos)
		} else if loc, ok := p.Locate(sum.hash); ok && loc.pos == pos {
			records++
		}
	}
	return records
}
