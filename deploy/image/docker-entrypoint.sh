#!/bin/sh
# Takes flags, a configuration file or a command. The server itself reads REDIS_PASSWORD and the like.
set -eu
export MAYFLY_IN_IMAGE=yes

case ${1:-} in
  '' | -* | *.conf) set -- redis-server "$@" ;;
  *) if [ -f "$1" ] && [ ! -x "$1" ]; then set -- redis-server "$@"; fi ;;
esac

# Root is for a volume that belongs to someone else. The server does not keep that power.
case ${1##*/} in
  mayfly | redis-server | valkey-server)
    if [ "$(id -u)" = 0 ]; then
      find /data ! -user redis -exec chown --no-dereference redis:redis {} + ||
        echo "Cannot give all of /data to the user redis" >&2
      set -- setpriv --reuid redis --regid redis --clear-groups "$@"
    fi
    ;;
esac

exec "$@"
