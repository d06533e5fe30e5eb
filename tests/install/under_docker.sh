# shellcheck shell=bash disable=SC2034,SC2154 # It shares variables with machine.sh.
# The cases of machine.sh for the image.
docker_cases=(
    health_check snapshot_in_memory crowds_in_128m crowds_in_256m crowds_in_1g tls_crowds_in_128m
    tls_crowds_in_256m
)
container=ebbcache-test

# From the package's programs and the Dockerfile's settings, so that it needs no network.
make_image() {
    [ ! -e "$scratch/image" ] || return 0
    scripts/docker/assemble.sh /usr/bin "$scratch/image"
    mkdir "$scratch/context"
    tar -cC "$scratch/image" . >"$scratch/context/image.tar"
    sed -n '/^FROM scratch/,$p' scripts/Dockerfile | sed 's|^COPY .*|ADD image.tar /|' \
        >"$scratch/context/Dockerfile"
    docker build --quiet --tag $container "$scratch/context" >/dev/null
}

remove_container() { [ ! -e "$scratch/image" ] || docker rm --force $container &>/dev/null || true; }
state() { docker inspect --format "{{.State.$1}}" $container; }
cgroup() { echo "/sys/fs/cgroup$(cut -d: -f3 "/proc/$(state Pid)/cgroup")"; }

# Usage: start_container LIMIT 'OPTIONS OF docker run' [FLAG...]
start_container() {
    make_image
    # shellcheck disable=SC2086 # They are several words.
    docker run --detach --name $container --network host --env EBBCACHE_LISTEN=127.0.0.1 \
        --memory "$1" --memory-swap "$1" $2 $container "${@:3}" >/dev/null
    eventually docker exec $container healthcheck.sh
}

health_check() {
    start_container 128m '--pids-limit 16 --health-interval 1s'
    for _ in $(seq 20); do docker exec $container healthcheck.sh; done
    [ "$(state Health.Status)" = healthy ] || fail "it is $(state Health.Status)"
    ! pgrep --runstates Z --parent "$(state Pid)" || fail "there are zombies"
}

snapshot_in_memory() {
    mkdir -m 777 /dev/shm/$container
    trap 'rm -r /dev/shm/$container' EXIT
    start_container 256m "--volume /dev/shm/$container:/data" -m 75% -e /data/snapshot
    ebbcache-bench --keys 30000 --value-size 9000 --requests 1000 &>/dev/null
    local before after
    before=$(ebbcache-cli stats | grep curr_items)
    docker restart --time 300 $container >/dev/null
    eventually ebbcache-cli ping
    after=$(ebbcache-cli stats | grep curr_items)
    docker logs $container
    [ "${before##* }" -gt 15000 ] || fail "the cache was not full"
    [ "${after##* }" -gt $((${before##* } * 99 / 100)) ] || fail "$before became $after"
}

# Usage: crowds_in LIMIT 'OPTIONS OF crowd.py' [FLAG...]
crowds_in() {
    # The machine's own limit on TCP would step in before the container's.
    tcp_mem=$(sysctl --values net.ipv4.tcp_mem)
    trap 'sysctl --quiet net.ipv4.tcp_mem="$tcp_mem"' EXIT
    sysctl --quiet net.ipv4.tcp_mem='500000 500000 500000'
    start_container "$1" "--no-healthcheck --volume $scratch/keys:/keys" -m 75% "${@:3}"
    # shellcheck disable=SC2086 # They are several words.
    python3 -u tests/install/crowd.py $2 "$(state Pid)" 11211 ${KINDS:-} ||
        fail "killed for memory: $(state OOMKilled)"
    echo "the container's peak was $(($(cat "$(cgroup)/memory.peak") >> 20)) MiB, and its page" \
        "tables take $(awk '$1 == "pagetables" { print $2 / 1024 }' "$(cgroup)/memory.stat") KiB"
    # At the limit, it is luck whether the kernel drops a packet or kills.
    grep -qx 'max 0' "$(cgroup)/memory.events" || fail "it reached the limit"
    ! docker logs $container 2>&1 | grep 'does not fit' || fail "-m 75% does not fit"
}

tls_crowds_in() {
    mkdir -p "$scratch/keys"
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
        -keyout - 2>/dev/null >"$scratch/keys/pem"
    crowds_in "$1" --tls -Z -o ssl_chain_cert=/keys/pem "${@:2}"
}

crowds_in_128m() { crowds_in 128m ''; }
crowds_in_256m() { crowds_in 256m ''; }
crowds_in_1g() { crowds_in 1g ''; }
tls_crowds_in_128m() { tls_crowds_in 128m; }
tls_crowds_in_256m() { tls_crowds_in 256m; }
