# shellcheck shell=bash disable=SC2154 # It shares variables with image.sh.
# Runs the cases of charts.txt, as a kubelet would run their containers.
declare -A shape=()

# Usage: words_of FIELD ARRAY
words_of() { eval "$2=(${shape[$1]-})"; }

# Lays the case's mounts over the image, at $pod.
mount_pod() {
    local volumes secret folder
    words_of volumes volumes
    words_of secret secret
    [ ${#secret[@]} = 0 ] || volumes+=("${secret[0]%/*}")
    mount --rbind "$root" "$pod"
    for folder in /sys/fs/cgroup "${volumes[@]}"; do
        mkdir -p "$pod$folder"
        mount -t tmpfs volume "$pod$folder"
    done
    [ ${#secret[@]} = 0 ] || printf %s "${secret[1]}" >"$pod${secret[0]}"
    # The server sees the limit under either version of cgroups. Nothing enforces it.
    if [ -n "${shape[limit]-}" ]; then
        mkdir "$pod/sys/fs/cgroup/memory"
        for file in memory.max memory/memory.limit_in_bytes; do
            echo $((shape[limit] << 20)) >"$pod/sys/fs/cgroup/$file"
        done
    fi
    [ "${shape[root]}" = writable ] || mount -o remount,bind,ro "$pod"
}

start_pod() {
    "${in_pod[@]}" "${command[@]}" "${args[@]}" 2>"$scratch/log" &
    server=$!
    eventually busybox nc 127.0.0.2 "$port" </dev/null
    [ ${#probe[@]} = 0 ] || [ "$("${in_pod[@]}" "${probe[@]}")" = "$server" ] || fail "the probe"
}

stop_pod() {
    if [ ${#hook[@]} = 0 ]; then
        kill "$server"
    else
        setsid "${in_pod[@]}" "${hook[@]}" &
    fi
    eventually test ! -e "/proc/$server"
    wait "$server" || fail "the server exited with $?: $(cat "$scratch/log")"
    # The end of a container's first process ends its hook.
    if [ ${#hook[@]} -gt 0 ]; then
        kill -- -$! 2>/dev/null || true
        wait $! || true
    fi
    [ ${#probe[@]} = 0 ] || ! "${in_pod[@]}" "${probe[@]}" || fail "the probe succeeds without a server"
}

serve_in_pod() {
    local login client=("$programs/ebbcache-cli" -s "127.0.0.2:$port") shown setting
    words_of login login
    start_pod
    if [ ${#login[@]} -gt 0 ]; then
        ! "${client[@]}" set greeting hello 2>/dev/null || fail "no login is needed"
        client=(env "EBBCACHE_USER=${login[0]}" "EBBCACHE_PASSWORD=${login[1]}" "${client[@]}")
    fi
    "${client[@]}" set greeting hello
    shown=$("${client[@]}" stats settings)
    for setting in ${shape[settings]-}; do
        grep -qxE " *${setting/=/ +}" <<<"$shown" || fail "it lacks $setting"
    done
    ! grep sesame "/proc/$server/cmdline" "$scratch/log" || fail "the password shows"
    ! grep MEMCACHED_ "$scratch/log" || fail "a variable is not honoured"
    stop_pod
    [ "${shape[keeps]-}" = yes ] || return 0
    start_pod
    [ "$("${client[@]}" get greeting)" = hello ] || fail "the item did not survive a restart"
    stop_pod
}

run_chart() {
    echo "chart: ${shape[chart]}"
    local pod=$scratch/pod port=${shape[port]-11211} own command args probe hook in_pod
    words_of env own
    for field in command args probe hook; do words_of "$field" "$field"; done
    [ $((${#command[@]} + ${#args[@]})) -gt 0 ] || args=("${default_command[@]}")
    [ ${#command[@]} -gt 0 ] || command=("${entry_point[@]}")
    in_pod=(env -i "${variables[@]}" "${own[@]}" "$(command -v chroot)" --userspec "${shape[user]}" "$pod")
    mkdir -p "$pod"
    mount_pod
    if [ -z "${shape[refusal]-}" ]; then
        serve_in_pod
    else
        ! timeout 20 "${in_pod[@]}" "${command[@]}" "${args[@]}" 2>"$scratch/log" || fail "it started"
        grep -qF "${shape[refusal]}" "$scratch/log" || fail "it said: $(cat "$scratch/log")"
    fi
    umount --recursive "$pod"
}

run_charts() {
    local field value
    while read -r -u 3 field value; do
        if [ -n "$field" ]; then
            shape[$field]=$value
        elif [ ${#shape[@]} -gt 0 ]; then
            run_chart
            shape=()
        fi
    done 3< <(grep -v '^#' tests/install/charts.txt && echo)
}
