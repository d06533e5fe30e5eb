#!/usr/bin/env zsh
# Prints a line as zsh leaves it after a tab. zsh completes only at a terminal.
zmodload zsh/zpty
zpty shell 'TERM=vt100 timeout --foreground 60 zsh -f'
zpty -w shell 'autoload compinit; compinit -D -u; zstyle ":completion:*" insert-tab false'
zpty -w shell 'show() { print -r BEGIN$((1)) $BUFFER END$((1)) }; zle -N show; bindkey "^B" show'
zpty -w -n shell "$1"$'\t\C-b'
zpty -r shell output '*END1*'
zpty -d shell
print -r -- "${output##*BEGIN1}"
