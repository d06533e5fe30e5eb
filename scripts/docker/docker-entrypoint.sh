#!/bin/bash
# As in memcached's image: flags go to the server, and anything else is a command.
case ${1--} in
    ebbcache) shift ;;
    -*) ;;
    *) exec "$@" ;;
esac
case ${1-} in
    -V | --version) exec ebbcache "$@" ;;
    # The process is still named ebbcache, and by this first word, probes find it as memcached too.
    *) exec -a ebbcache/memcached ebbcache "$@" ;;
esac
