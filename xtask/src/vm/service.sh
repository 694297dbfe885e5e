#!/bin/bash
# Runs as root in the guest that service.rs boots. It changes the system that it runs on.
set -eEu
[ -f /opt/lockd.deb ] && [ "$(systemd-detect-virt)" = qemu ] || exit 1
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND"; journalctl --no-pager -n 40 -u lockd -u work' ERR

config=/etc/lockd/lockd.toml
export SYSTEMD_PAGER=

step() { echo "[${SECONDS}s] $*"; }
fails() { ! "$@"; }
property() { systemctl show --value --property "$1" lockd; }
has() { [ "$(property "$1")" = "$2" ]; }
scrape() { curl --silent --fail --compressed --output /run/metrics "$@" http://127.0.0.1:9747/metrics; }
# Whether the last scrape has a sample above zero that matches.
positive() { grep -E "^$1" /run/metrics | grep -v ' 0$'; }
shows() { scrape && positive "$1"; }
acquisitions() { positive lockd_acquisitions_total | cut -d' ' -f2; }
logged() { journalctl --quiet --output cat -u lockd --priority "$1..$1" | grep -- "$2"; }
leased() { grep -q "LEASE.* $(property MainPID) " /proc/locks; }
eventually() {
    local deadline=$((SECONDS + 180))
    until "$@"; do
        [ $SECONDS -lt $deadline ] || return 1
        sleep 1
    done
}

step "install, on Linux $(uname -r)"
[ "$(stat --file-system --format %T /sys/fs/cgroup)" = cgroup2fs ]
dpkg --install /opt/lockd.deb
has ActiveState active
has UnitFileState enabled
[ "$(stat --format %u "/proc/$(property MainPID)")" != 0 ]
eventually logged info '^serving on http://127.0.0.1:9747$'
[ -z "$(LD_PRELOAD=/usr/lib/lockd/liblockd_preload.so /bin/true 2>&1)" ]

step "an idle host has no finding, and nothing that an alert rests on"
report() { lockd report --json | jq --exit-status "$1"; }
sleep 15
lockd report
report '.verdict == "clear" and .health.processes_watched >= 4'
scrape
fails positive 'lockd_(blind_spots|deadlocks|longest_wait|wasted_spin|dropped_events)'

step "with no change, it finds PostgreSQL and a Go program"
systemctl start postgresql@15-main
runuser --user postgres -- pgbench --initialize --quiet --scale 1
systemd-run --quiet --unit load --uid postgres pgbench --no-vacuum --client 8 --time 3600
systemd-run --quiet --unit shop sh -c 'sleep 1h | /opt/locks serve sleeps'
found() { report "any(.findings[]; .service == \"$1\" and .kind == \"$2\")" >/dev/null; }
eventually found postgresql@15-main.service postgres_lock
eventually found shop.service go_mutex
lockd report | head -n 60
systemctl stop load shop postgresql@15-main

step "profile an unprivileged workload under a CPU quota"
echo >$config
systemctl restart lockd
systemd-run --quiet --unit work --uid daemon --property CPUQuota=20% \
    /opt/lockd-lab run --lock tas --threads 2 --hold 500us --think 20us --duration 1h
eventually shows 'lockd_holder_preemptions_total.*service="lockd-lab".*cause="throttled"'
eventually shows 'lockd_wasted_spin_seconds_total.*cause="holder"'
leased
fails positive lockd_attach_errors_total

step "reload"
pid=$(property MainPID) before=$(acquisitions)
head -c 24 /dev/urandom | base64 | install -m 600 /dev/stdin /etc/lockd/token
printf 'service_from = "unit"\ntoken_file = "/etc/lockd/token"\n' >$config
systemctl reload lockd
eventually logged warning 'service_from needs a restart'
fails scrape
scrape --oauth2-bearer "$(cat /etc/lockd/token)"
[ "$(acquisitions)" -ge "$before" ]
fails lockd report
lockd report --token-file /etc/lockd/token | grep -i 'quota'

step "reload a bad file"
echo 'limits.threads = "many"' >$config
fails systemctl reload lockd
eventually logged err 'keeping the old settings.*line 1: limits.threads'
scrape --oauth2-bearer "$(cat /etc/lockd/token)"
positive lockd_config_reload_failed
has MainPID "$pid"

step "kill"
echo 'service_from = "unit"' >$config
kill -KILL "$pid"
eventually has NRestarts 1
eventually shows 'lockd_holder_preemptions_total.*service="work.service".*cause="throttled"'

step "hang"
eventually has ActiveState active
kill -STOP "$(property MainPID)"
eventually has NRestarts 2
journalctl --quiet --output cat -u lockd | grep 'Watchdog timeout'
eventually shows lockd_acquisitions_total

without() {
    step "without $1"
    mkdir -p /run/systemd/system/lockd.service.d
    printf '[Service]\nCapabilityBoundingSet=~%s\nAmbientCapabilities=~%s\n' "$1" "$1" \
        >/run/systemd/system/lockd.service.d/fewer.conf
    systemctl daemon-reload
    systemctl reset-failed lockd
    systemctl restart lockd
}
fails without CAP_SYS_ADMIN
eventually logged err 'CAP_SYS_ADMIN'
for capability in CAP_SYS_PTRACE CAP_DAC_READ_SEARCH; do
    without $capability
    scrape
    fails positive lockd_acquisitions_total
done
without CAP_LEASE
# Wasted spin needs the uprobes, and the lease is taken before them.
eventually shows 'lockd_wasted_spin_seconds_total.*cause="holder"'
fails leased
rm -r /run/systemd/system/lockd.service.d

step "upgrade"
pid=$(property MainPID)
dpkg --install /opt/lockd.deb
fails has MainPID "$pid"
eventually shows 'lockd_acquisitions_total.*service="work.service"'

step "remove"
dpkg --remove lockd
has ActiveState inactive
[ ! -e /usr/bin/lockd ]
[ -e $config ]
systemctl --quiet is-active work
dpkg --purge lockd
[ ! -e $config ]
[ ! -L /etc/systemd/system/multi-user.target.wants/lockd.service ]

step "an upgrade from the release keeps an edited file, and replaces one that is not"
dpkg --install /opt/released.deb
echo '# edited' >>$config
cp $config /run/edited
dpkg --install --force-confdef /opt/lockd.deb </dev/null
cmp $config /run/edited
eventually shows 'lockd_acquisitions_total.*service="lockd-lab"'
dpkg --purge lockd
dpkg --install /opt/released.deb
dpkg --install /opt/lockd.deb
eventually shows 'lockd_acquisitions_total.*service="work.service"'
dpkg --purge lockd

step "install the tarball"
tar -xf /opt/lockd.tar.gz -C /usr/local --strip-components 1 --no-overwrite-dir
install -D -m 644 /usr/local/share/lockd/lockd.toml $config
systemctl enable --now lockd
[ "$(readlink "/proc/$(property MainPID)/exe")" = /usr/local/bin/lockd ]
eventually shows 'lockd_holder_preemptions_total.*service="work.service".*cause="throttled"'
