%% When a filter is freed, and that reloading code does not free it.
-module(lifetime_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [is_alive/1]).

making_a_large_filter_collects_dead_ones_test() ->
    Dead = term_to_binary(cuckoo_filter:new(10000000)),
    Live = cuckoo_filter:new(10000000),
    ?assertEqual({false, true}, {is_alive(Dead), is_alive(term_to_binary(Live))}),
    ?assertEqual(0, cuckoo_filter:size(Live)).

a_filter_goes_with_its_name_test() ->
    [Named] = test_support:parallel([fun() -> term_to_binary(cuckoo_filter:new(10, [{name, brief}])) end]),
    ?assert(is_alive(Named)),
    cuckoo_filter:unregister(brief),
    ?assert(test_support:eventually(fun() -> not is_alive(Named) end)).

a_call_on_a_dirty_scheduler_outlasts_the_name_test_() ->
    Heavy = lists:seq(1, 10000),
    Calls = [
        {rotate, []},
        {clear, []},
        {export, []},
        {contains, [Heavy]},
        {add, [Heavy]},
        {hash, [Heavy]},
        {add_many, [[Heavy]]},
        {contains_many, [[Heavy]]}
    ],
    Race = fun(Call, Args) ->
        New = fun() ->
            cuckoo_filter:new(100000, [{name, replaced}, {generations, 4}, unique]),
            garbage_collect()
        end,
        New(),
        Callers = [
            spawn_link(fun Again() ->
                apply(cuckoo_filter, Call, [replaced | Args]),
                Again()
            end)
         || _ <- lists:seq(1, 6)
        ],
        [New() || _ <- lists:seq(1, 150)],
        [unlink(Caller) andalso exit(Caller, kill) || Caller <- Callers],
        Call
    end,
    {timeout, 120,
        ?_assertEqual(
            [Call || {Call, _} <- Calls],
            test_support:in_vm("", fun() -> [Race(Call, Args) || {Call, Args} <- Calls] end)
        )}.

reloading_test_() ->
    Reload = fun(Module) ->
        code:purge(Module),
        code:load_file(Module)
    end,
    Modules = fun() -> [M || {M, _} <- code:all_loaded(), lists:prefix("cuckoo_filter", atom_to_list(M))] end,
    [
        {Title,
            {timeout, 60, fun() ->
                ?assertEqual({ok, ok, true}, test_support:in_vm("", fun() -> survives(Change) end))
            end}}
     || {Title, Change} <- [
            {"every module, twice", fun() -> [{module, _} = Reload(M) || M <- Modules() ++ Modules()] end},
            {"the NIF module, purged", fun() ->
                code:delete(cuckoo_filter_nif),
                code:purge(cuckoo_filter_nif)
            end},
            {"the NIF module, deleted", fun() -> code:delete(cuckoo_filter_nif) end}
        ]
    ].

%% As in a release upgrade, whose library may lay a filter out differently.
another_library_is_refused_test_() ->
    {timeout, 60, fun() ->
        test_support:in_copy(fun(Copy) ->
            Upgrade = fun() ->
                true = code:replace_path(cuckoo_filter, filename:join(Copy, "ebin")),
                {error, on_load_failure} = code:load_file(cuckoo_filter_nif)
            end,
            ?assertEqual({ok, ok, true}, test_support:in_vm("", fun() -> survives(Upgrade) end))
        end)
    end}.

survives(Change) ->
    F = test_support:filled(1000000, [{hash_function, fun erlang:phash2/1}], [a]),
    Named = test_support:filled(100, [{name, kept}], [a]),
    Change(),
    {ok, Merged} = cuckoo_filter:merge(Named, cuckoo_filter:new(100)),
    Found = lists:all(fun(Filter) -> cuckoo_filter:contains(Filter, a) end, [F, kept, Merged]),
    {cuckoo_filter:add(F, b), cuckoo_filter:add_many(kept, [b]), Found}.
