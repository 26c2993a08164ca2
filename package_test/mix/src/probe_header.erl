-module(probe_header).

-include_lib("cuckoo_filter/src/cuckoo_filter.hrl").

-export([fingerprint_size/0]).

fingerprint_size() ->
    (cuckoo_filter:new(1))#cuckoo_filter.fingerprint_size.
