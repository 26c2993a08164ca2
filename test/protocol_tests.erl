%% A short run of the simulator, and proof that it can fail: without any one rule of the protocol, it does.
-module(protocol_tests).

-include_lib("eunit/include/eunit.hrl").

-export([rare_rules/0, without/3]).

every_history_keeps_the_promises_test_() ->
    Ways = [copy, deletes_undone, folds, refusals, replay, rest, source, union, united],
    {timeout, 600, ?_assertMatch({ok, #{}}, all_taken(Ways, simulator:run(1, 600)))}.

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
        {a_write_ends_a_rest, rest, "Vector =:= vector(Member) andalso", ""},
        {a_missed_heartbeat_is_asked_for, rest, "cuckoo_filter_heartbeat:ping([Pid], Member)", "Member"},
        {what_a_delete_saw_is_acknowledged, commit, "cuckoo_filter_vector:join(Acked, Seen)", "Acked"},
        {a_fold_needs_all_its_writes, log, "andalso Has() of", "of"}
    ].

%% Few histories need these, so each comes with the seed of one that does. After a change to the
%% protocol or the simulator, `without/3' finds a new seed.
rare_rules() ->
    [
        {10933, {a_full_member_holds_up_no_shutdown, donor, "when map_get(does_not_fit, Said)", "when Said =:= []"}},
        {82522, {a_glimpsed_add_expires_in_a_pause, inbox, "cuckoo_filter_replica:label(Added)", "Added"}},
        {556, {a_late_replay_keeps_ages, catch_up, "-sure_delay(Delay, Asked, Member)", "0"}},
        {45449, {a_fill_logs_the_deletes_that_it_undoes, replica, "blind = [Write | Blind]", "blind = Blind"}}
    ].

it_fails_without_any_one_rule_test_() ->
    [
        {atom_to_list(element(1, Rule)), {timeout, 600, ?_assertMatch({failed, _}, without(Rule, 1, 5000))}}
     || Rule <- rules()
    ].

rare_histories_pass_only_with_their_rule_test_() ->
    Both = fun(Seed, Rule) -> {simulator:run(Seed, Seed), without(Rule, Seed, Seed)} end,
    [
        {atom_to_list(element(1, Rule)), {timeout, 60, ?_assertMatch({{ok, _}, {failed, _}}, Both(Seed, Rule))}}
     || {Seed, Rule} <- rare_rules()
    ].

without({_, Name, Rule, Instead}, First, Last) ->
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
            simulator:run(First, Last)
        end)
    end).
