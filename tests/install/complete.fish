#!/usr/bin/env fish
# Prints what fish offers for the last word of a line.
complete --do-complete $argv[1]
