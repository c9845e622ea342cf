# The first server of a hot-standby pair on one machine. It starts as the primary.
# db-2.yaml is its standby, and docs/hot-standby.md takes the pair through a failover.
#
#   cd examples
#   understudy serve --config db-1.yaml

# The cluster's name, which is the same on both servers.
name: example

# Each server needs a directory of its own. A relative path starts at the working directory.
data_dir: data/db-1

# MySQL clients connect here.
listener:
  host: 127.0.0.1
  port: 3306

# The other server, commands such as `understudy status`, and health checks connect here.
http:
  host: 127.0.0.1
  port: 8086

cluster:
  # The other members, each by the address of its HTTP listener.
  standby_remotes:
  - {name: db-2, address: "127.0.0.1:8087"}

  # The role and the epoch for the first start only. After that the data directory has them, so
  # these lines need no change after a failover.
  bootstrap_role: primary
  bootstrap_epoch: 1

  # With no `replication` section, a commit returns once both servers have it on disk. A primary
  # that has just replaced a lost one goes on alone, until the other server has caught up again.
