image:
  # Build deploy/Dockerfile, and push it to where the cluster can pull it.
  repository: mayfly
  # By default, the chart's appVersion.
  tag: ""
  pullSecrets: []

# Read-only copies, behind the service NAME-replicas. There is no automatic failover.
replicas: 0

# Each container's memory, at least 64. maxmemory is worked out from it.
memoryMi: 256
cpu: 100m
policy: allkeys-s3fifo

auth:
  # If both are empty, the first install makes up a password and upgrades keep it.
  password: ""
  # A Secret with the key "password".
  existingSecret: ""

# The volume that carries the cache across a restart. Give it several times memoryMi, since values
# take less room in memory than in the file.
storage:
  # Without a claim, the cache outlives its container but not its pod.
  persistent: true
  size: 2Gi
  className: ""

# Such as ["--default-ttl", "3600"]. They win over the chart's own settings.
extraFlags: []
