#!/bin/sh
# Make a Ray cluster of machines that you can log in to. Activate the same Python environment on each.
#
#   on the first machine:  ./node.sh head [options of `ray start`]
#   on each other machine: ./node.sh HEAD_HOST [options of `ray start`], once it has the head's token
#
# A node runs until Ctrl-C, so start it under tmux or systemd. Machines may join and leave during a run.
set -eu

if [ $# -eq 0 ]; then
    echo "usage: $0 head|HEAD_HOST [options of ray start]" >&2
    exit 2
fi
role=$1
shift
export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

if [ "$role" = head ]; then
    # This prints the token, which must stay out of logs.
    ray get-auth-token --generate >/dev/null
    echo "Copy ~/.ray/auth_token to the same place on the other machines, and on the one that submits."
    exec ray start --block --head --port=6379 "$@"
fi
exec ray start --block --address="$role:6379" "$@"
