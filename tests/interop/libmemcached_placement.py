"""Prints the server that libmemcached picks for each key: HASH DISTRIBUTION SERVERS KEY..."""

import ctypes
import sys

HASHES = "default md5 crc fnv1_64 fnv1a_64 fnv1_32 fnv1a_32 hsieh murmur jenkins".split()
DISTRIBUTIONS = {"modula": 0, "ketama": 2, "ketama_spy": 4, "ketama_weighted": 5}

hash_name, distribution, servers, *keys = sys.argv[1:]
library = ctypes.CDLL("libmemcached.so.11")
library.memcached_create.restype = ctypes.c_void_p
client = ctypes.c_void_p(library.memcached_create(None))
assert library.memcached_behavior_set_distribution(client, DISTRIBUTIONS[distribution]) == 0
assert library.memcached_behavior_set_key_hash(client, HASHES.index(hash_name)) == 0
for host, port, weight in (server.split(":") for server in servers.split(",")):
    add = library.memcached_server_add_with_weight
    assert add(client, host.encode(), int(port), int(weight)) == 0
for key in map(str.encode, keys):
    print(library.memcached_generate_hash(client, key, ctypes.c_size_t(len(key))), end="")
