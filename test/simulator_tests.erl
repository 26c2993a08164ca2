%% A short run of the simulator, and proof that it can fail: without any one rule of the protocol, it does.
-module(simulator_tests).

-include_lib("eunit/include/eunit.hrl").

every_history_keeps_the_promises_test_() ->
    Ways = [copy, deletes_undone, folds, refusals, replay, source, union, united],
    {timeout, 600, ?_assertMatch({ok, #{}}, all_taken(Ways, simulator:run(1, 600)))}.

%% Rare ones: a shutdown beside a full member, a replay that outlasts a pause, a blind delete during a fill,
%% and a fill that counts a delete of an add that was never acknowledged.
rare_histories_test_() ->
    [{timeout, 60, ?_assertMatch({ok, _}, simulator:run(Seed, Seed))} || Seed <- [3488, 5739, 10889, 69865]].

all_taken(Ways, {ok, Tally} = Result) ->
    ?assertEqual(Ways, lists:sort(maps:keys(Tally))),
    Result;
all_taken(_, Failure) ->
    Failure.

%% Each rule, with the module that has it, its code, and what stands there without it.
rules() ->
    [
        {deletes_wait, replica, "andalso cuckoo_filter_vector:covers(Vector, Seen) of",
            "andalso is_map(Vector) andalso is_map(Seen) of"},
        {adds_win, replica, "not lists:any(Wins, maps:get(Hash, Rivals, []))", "true"},
        {adds_win_over_a_clear, replica, "<- cuckoo_filter_log:since(Seen, Log)]", "<- []]"},
        {blind_deletes_remove_nothing, replica, "false -> blind\n", "false -> remove(Write, Rivals, Now, Replica)\n"},
        {add_again, inbox, "cuckoo_filter_commit:add_again(Kept, Reported)", "Reported"},
        {mark_clear, inbox, "cuckoo_filter_replica:mark(Replica)", "Replica"},
        {mark_union, catch_up, "cuckoo_filter_replica:mark(Shared)", "Shared"},
        {replace, catch_up, "Extras =/= own andalso covers(", "false andalso covers("},
        {one_unites, catch_up, "not lists:any(WillUnite, partners(Member))", "true"},
        {a_refused_add_is_not_counted, replica, "{Refused, _} -> {refused, Refused}", "{_, Changed} -> {ok, Changed}"},
        {a_refusal_reaches_the_caller, commit, "maps:get(Hash, Refused, Result)", "Result"},
        {writes_wait_for_those_in_step, commit, "<- Hearing, Since =/= false]", "<- []]"},
        {a_replay_keeps_ages, replica, "max(Now - Time, 0)", "0"},
        {deletes_are_repeated_after_a_fill, refill, "maps:keys(Deleted)", "[]"},
        {adds_go_into_a_fill, replica, "_ = add_to(Fill#fill.target, Write, Now),", ""},
        {a_lost_member_is_suspected, peers, "cuckoo_filter_refill:lost(Peer, Member)", "Member"},
        {a_shutdown_waits, lifecycle, "Progress =:= current andalso cuckoo_filter_vector:covers(Known, Vector)",
            "true"},
        {a_fold_needs_all_its_writes, log, "andalso Has() of", "of"}
    ].

it_fails_without_any_one_rule_test_() ->
    [{atom_to_list(element(1, Rule)), {timeout, 600, ?_assertMatch({failed, _}, without(Rule))}} || Rule <- rules()].

without({_, Name, Rule, Instead}) ->
    Module = list_to_atom("cuckoo_filter_" ++ atom_to_list(Name)),
    Folder = filename:join([filename:dirname(?FILE), "..", "src", "cluster", "protocol"]),
    {ok, Source} = file:read_file(filename:join(Folder, atom_to_list(Module) ++ ".erl")),
    [Before, After] = string:split(Source, Rule, all),
    test_support:in_folder(fun(Temporary) ->
        File = filename:join(Temporary, atom_to_list(Module) ++ ".erl"),
        ok = file:write_file(File, [Before, Instead, After]),
        {ok, Module, Code} = compile:file(File, [binary, {i, Folder}]),
        test_support:in_vm("", fun() ->
            {module, _} = code:load_binary(Module, File, Code),
            simulator:run(1, 5000)
        end)
    end).
