#!/bin/bash
# As in memcached's image: flags go to the server, and anything else is a command.
case ${1--} in
    ebbcache) shift ;;
    -*) ;;
    *) exec "$@" ;;
esac
case ${1-} in
    -V | --version) exec ebbcache "$@" ;;
    # The process keeps its name. By this first word, pidof and killall find it as memcached too.
    *) exec -a ebbcache/memcached ebbcache "$@" ;;
esac
