#!/bin/sh
# Analyse one shard of the subjects. Further arguments go to `streamecg monitor`.
#
#     worker.sh SHARD mqtt://NODE1:1883,NODE2:1883,NODE3:1883
set -eu
shard=${1:?Give the shard, from 0}
broker=${2:?Give the broker, as mqtt://NODE1:1883,NODE2:1883,NODE3:1883}
shift 2

# The name goes with the shard and not the machine, so that a replacement takes over its alarms.
exec "${STREAMECG:-streamecg}" monitor "$broker/shard/$shard/streamecg/+/samples" \
    --mqtt "$broker/streamecg?name=shard-$shard&profiles=true" "$@"
