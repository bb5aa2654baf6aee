#!/bin/bash
# ci/fuzz.sh SECONDS [PART_OF_A_NAME]: runs the fuzzers side by side, each for so long.
set -euo pipefail

export FLASHRIG_FUZZ_SECONDS=${1:?give the seconds for each fuzzer}
export FLASHRIG_FIRST_SEED=${FLASHRIG_FIRST_SEED:-$((RANDOM << 32))}
logs=$(mktemp -d)
declare -A jobs=()
trap 'kill "${jobs[@]}" 2>/dev/null || true; rm -r "$logs"' EXIT

binaries=$("${CARGO:-cargo}" test --workspace --locked --profile checks --tests --no-run \
    --message-format json-render-diagnostics | sed -n '/"test":true},"features"/s/.*"executable":"\([^"]*\)".*/\1/p')

# fuzz BINARY TEST, in a subshell
fuzz() {
    trap 'kill $! 2>/dev/null' TERM
    nice -n 19 "$1" --exact "$2" --nocapture &
    local status=0
    wait $! || status=$?
    times
    return "$status"
}

while read -r binary; do
    for test in $("$binary" --list | sed -n "s/^\(\(.*::\)\?fuzz_.*${2:-}.*\): test$/\1/p"); do
        fuzz "$binary" "$test" >"$logs/${test##*::}" 2>&1 &
        jobs[${test##*::}]=$!
    done
done <<<"$binaries"
((${#jobs[@]})) || { echo "No fuzzer has '${2:-}' in its name." >&2; exit 2; }

status=0
for log in "$logs"/*; do
    name=${log##*/}
    if wait "${jobs[$name]}"; then
        printf '%-36s %s; CPU %s\n' "$name" "$(grep -o '[0-9]* cases from.*' "$log")" \
            "$(tail -n 1 "$log" | awk -F '[ms ]+' '{ printf "%.0f s", 60 * ($1 + $3) + $2 + $4 }')"
    else
        echo "$name FAILED:"
        cat "$log"
        status=1
    fi
    unset "jobs[$name]"
done
exit "$status"
