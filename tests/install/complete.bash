#!/usr/bin/env bash
# Prints what bash offers for the last word of a line.
read -ra COMP_WORDS <<<"$1"
COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
# shellcheck source=/dev/null
source "/usr/share/bash-completion/completions/${COMP_WORDS[0]}"
read -r _ _ completer _ < <(complete -p "${COMP_WORDS[0]}")
"$completer" "${COMP_WORDS[0]}" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
printf '%s\n' "${COMPREPLY[@]}"
