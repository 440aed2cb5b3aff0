#!/usr/bin/env bash
# Run a command beside a one-node Slurm of its own. Both live in new namespaces, so they see no
# network but loopback, and nothing outlives the command. It needs root and, on Debian:
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2
set -euo pipefail

if [ $$ != 1 ]; then
  for tool in munged slurmctld slurmd sbatch ip; do
    command -v $tool > /dev/null || { echo "$tool is missing: see the top of $0" >&2; exit 1; }
  done
  exec unshare --net --pid --mount-proc --kill-child bash "$0" "$@"
fi

home=$(mktemp -d) node=$(hostname -s)
trap 'rm -rf "$home"' EXIT
chmod 755 "$home"
ip link set lo up
ip address add 127.0.0.2/8 dev lo # With 127.0.0.1 alone, the resolver takes IPv4 to be absent.

export SLURM_CONF=$home/slurm.conf
echo CgroupPlugin=cgroup/v1 > "$home/cgroup.conf"
cat > "$SLURM_CONF" << END
ClusterName=private
SlurmctldHost=$node(127.0.0.1)
NodeName=$node NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
ProctrackType=proctrack/linuxproc
MailProg=/bin/true
AuthInfo=socket=$home/munge
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/controller.pid
SlurmdPidFile=$home/node.pid
END

mkdir "$home/state" "$home/spool"
mungekey --create --keyfile "$home/key"
munged --socket "$home/munge" --key-file "$home/key" --seed-file "$home/seed" \
  --pid-file "$home/munge.pid" --log-file "$home/munge.log"
slurmctld
slurmd
timeout 60 bash -c 'until [ "$(sinfo --noheader --format %t)" = idle ]; do sleep 1; done'
"$@"
