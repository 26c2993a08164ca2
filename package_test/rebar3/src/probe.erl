-module(probe).

-include_lib("cuckoo_filter/src/cuckoo_filter.hrl").

-export([main/1, run/0]).

main(_Args) ->
    run().

run() ->
    #cuckoo_filter{fingerprint_size = 16} = Filter = cuckoo_filter:new(100),
    ok = cuckoo_filter:add(Filter, a),
    ok = cuckoo_filter:save(Filter, "probe.cuckoo"),
    ok = cuckoo_filter:delete(Filter, a),
    false = cuckoo_filter:contains(Filter, a),
    {ok, Loaded} = cuckoo_filter:load("probe.cuckoo"),
    true = cuckoo_filter:contains(Loaded, a),
    io:format("works from ~ts~n", [code:which(cuckoo_filter)]).
