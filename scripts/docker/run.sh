#!/bin/bash
# Starts the server and gives up root, as Bitnami's script of this name does. The server reads
# Bitnami's variables itself.
[ $EUID != 0 ] || set -- -u memcached "$@"
exec /entrypoint.sh ebbcache "$@"
