CREATE TABLE hosts (name text PRIMARY KEY, owner text NOT NULL);
INSERT INTO hosts SELECT 'host-' || n, 'owner of host-' || n FROM generate_series(0, 9999) AS n;
CREATE UNLOGGED SEQUENCE turns;

-- Stands for a lookup that waits on a limited resource: each holds one of 16 locks for 20 ms.
CREATE FUNCTION owner_of(host text) RETURNS text LANGUAGE sql AS $$
  SELECT pg_advisory_xact_lock(nextval('turns') % 16);
  SELECT pg_sleep(0.02);
  SELECT owner FROM hosts WHERE name = host;
$$;
