#!/usr/bin/env bash
# Runs a scan, an exact fit and an ensemble over a network, kills one host in the middle of each,
# and resumes. The hosts are network namespaces inside a private one, so it needs root and MPICH.
#
# Usage: two_hosts.sh FIT.toml [run or ensemble]
set -uo pipefail

if [ "$1" = -x ]; then
    # mpiexec calls this in place of ssh.
    [ "$2" = 10.0.0.2 ] && exec nsenter -t "$SECOND" -n -u sh -c "${*:3}"
    exec sh -c "${*:3}"
fi
[ -n "${PRIVATE:-}" ] || PRIVATE=1 exec unshare -n -u bash "$0" "$@"

hostname 10.0.0.1
unshare -n -u sh -c 'hostname 10.0.0.2; exec sleep 3600' &
export SECOND=$!
work=$(mktemp -d)
trap 'kill $SECOND; rm -r "$work"' EXIT
sleep 0.5
ip link add wire type veth peer name wire netns $SECOND
ip address add 10.0.0.1/24 dev wire && ip link set wire up && ip link set lo up
nsenter -t $SECOND -n sh -c 'ip address add 10.0.0.2/24 dev wire; ip link set wire up; ip link set lo up'

# Shared memory would pass the network by.
export MPIR_CVAR_NOLOCAL=1 FI_PROVIDER=tcp FI_TCP_IFACE=wire MPIR_CVAR_CH4_NETMOD=ofi
job() {
    timeout "${PATIENCE:-300}" mpiexec -launcher ssh -launcher-exec "$(realpath "$0")" -hosts 10.0.0.1,10.0.0.2 -n 2 \
        nptf-rs "$@" --threads 1 --seed 1 --quiet --out "$work/out"
}
kill_second() {
    for process in $(pgrep --ns $SECOND --nslist net); do
        [ "$process" = $SECOND ] || kill -9 "$process"
    done
}

faults=0
for task in "run --no-exact:checkpoint.npz" "run --exact:checkpoint.npz" "ensemble --skies 40:study.npz"; do
    [[ $task == ${2:-}* ]] || continue
    rm -rf "$work/out"
    # shellcheck disable=SC2086
    job ${task%:*} "$1" > "$work/killed" 2>&1 &
    while kill -0 $! 2> /dev/null && [ ! -e "$work/out/${task#*:}" ]; do sleep 0.1; done
    [ "$task" = "${task#run --exact}" ] || sleep 8
    kill_second
    start=$SECONDS
    wait $!
    status=$?
    echo "${task%:*}: status $status, $((SECONDS - start)) s after the kill"
    sent=$(grep wire: /proc/net/dev | awk '{ print $2 }')
    # shellcheck disable=SC2086
    job ${task%:*} "$1" > "$work/resumed" 2>&1 && [ $status != 0 ] && [ $status != 124 ] || faults=$((faults + 1))
    echo "  $((($(grep wire: /proc/net/dev | awk '{ print $2 }') - sent) / 1000)) kB came over the network"
    grep -h "error:\|^resuming\|checks\.\|trusted\|^ln Z = .*[0-9]$" "$work/resumed"
    grep -hs -A1 resumed_at_calls "$work/out/summary.json" | tail -1
done
echo "$faults faults"
exit $faults
