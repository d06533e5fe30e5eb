#!/usr/bin/env zsh
# Prints a line as zsh leaves it after a tab. zsh completes only at a terminal.
zmodload zsh/zpty
zpty shell 'TERM=dumb timeout 60 zsh -f'
zpty -w shell 'autoload compinit; compinit -D -u; show() { print -r "<<"$BUFFER">>" }'
zpty -w shell 'zle -N show; bindkey "^B" show; print READY$((1))'
zpty -r shell output '*READY1*'
zpty -w -n shell "$1"$'\t\C-b'
zpty -r shell output '*<<*>>*'
zpty -d shell
print -r -- "${output##*<<}"
