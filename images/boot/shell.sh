#!/bin/bash
# Starts the interactive shell on the pseudo-terminal that script(1) has made. Argument: the
# host's TERM.

run=/run/flashrig
tty >$run/tty
if [[ -s $run/size ]]; then
    read -ra size <$run/size
    stty "${size[@]}"
fi
export TERM=$1
tput longname >/dev/null 2>&1 || TERM=xterm-256color
exec bash -l
