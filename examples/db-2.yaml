# The second server of a hot-standby pair on one machine. It starts as the standby of db-1.yaml,
# whose comments explain each key.
#
#   cd examples
#   understudy serve --config db-2.yaml

name: example
data_dir: data/db-2

# Both ports differ from db-1's, since the two servers share a machine.
listener:
  host: 127.0.0.1
  port: 3307
http:
  host: 127.0.0.1
  port: 8087

cluster:
  standby_remotes:
  - {name: db-1, address: "127.0.0.1:8086"}

  # A standby starts with an empty data directory, and the primary sends it everything.
  bootstrap_role: standby
  bootstrap_epoch: 1
