%% The rules of the protocol. Each has the module that it is in, its code, and what stands there without it.
%% Few histories need some of them, so those come with the kind of history that does: see `simulator:run/3'.
-module(protocol_rules).

-export([all/0, without/3]).

-define(PLAIN, has_source => false, has_ttl => false, room => plenty).

all() ->
    order() ++ writing() ++ healing() ++ standing() ++ sources() ++ life().

order() ->
    [
        {deletes_wait, replica, "andalso cuckoo_filter_vector:covers(Vector, Seen) of", "andalso is_map(Seen) of"},
        {adds_win, replica, "cuckoo_filter_vector:covers(Seen, map_get(Hash, Rivals))", "true"},
        {adds_win_over_a_clear, replica, "<- cuckoo_filter_log:since(Seen, Log)]", "<- []]"},
        {blind_deletes_remove_nothing, replica, "cuckoo_filter_vector:covers(Seen, cuckoo_filter_log:floor(Log))",
            "true"},
        {add_again, inbox, "cuckoo_filter_commit:add_again(Kept, Reported)", "Reported"},
        {mark_clear, inbox, "cuckoo_filter_replica:mark(Replica)", "Replica"},
        {a_refused_add_is_not_counted, replica, "{Refused, _} -> {refused, Refused}", "{_, Changed} -> {ok, Changed}"},
        {a_replay_keeps_ages, replica, "max(Now - Time, 0)", "0"},
        {a_fold_needs_all_its_writes, log, "andalso Has() of", "of"},
        {a_late_write_is_not_new, protocol, "    Delay =< Most,\n", ""},
        {a_pause_is_noted, protocol, "now = Now, woke = Now, is_calm", "now = Now, is_calm"},
        {a_glimpsed_delete_spares_adds, inbox, "map_get(Hash, Rivals) =:= #{}", "true"},
        {a_glimpsed_add_expires_in_a_pause, inbox, "cuckoo_filter_replica:label(Added)", "Added", #{
            ending => other_options, has_source => false, has_ttl => true, room => plenty
        }},
        {a_late_replay_keeps_ages, catch_up, "-sure_delay(Delay, Asked, Member)", "0"},
        {adds_win_within_a_replay, replica, "note_rival(Write, Rivals), count", "Rivals, count"},
        {adds_in_segments_win, segment, "is_map_key(Hash, Hashes) orelse has_any(Rest, Hashes)", "false"},
        {an_undone_delete_is_logged, inbox, "report(deletes_undone, Member)", "Member"},
        {writes_without_a_member_are_numbered, protocol, "cuckoo_filter_replica:record_amendments(Label, Now, Replica)",
            "Replica"}
    ].

writing() ->
    [
        {a_refusal_reaches_the_caller, commit, "maps:get(Hash, Refused, Result)", "Result"},
        {writes_wait_for_those_in_step, commit, "<- Hearing, Since =/= false]", "<- []]"},
        {what_a_delete_saw_is_acknowledged, commit, "cuckoo_filter_vector:join(Acked, Seen)", "Acked"},
        {a_busy_link_drops_no_write, commit, "(#peer{pid = Pid}) -> {send, Pid",
            "(#peer{pid = Pid}) -> {send_if_idle, Pid"},
        {callers_wait_for_the_window, commit, ">= 8 * Window", ">= 8000 * Window"},
        {a_hash_is_in_one_claim, commit, "maps:from_keys(Hashes, [])", "#{}"},
        {a_lost_claim_is_stored, commit, "end_claim(Claim, lists:usort(Hashes),", "end_claim(Claim, [],"},
        {a_clear_waits_for_a_save, commit, "Kind =/= clear orelse cuckoo_filter_replica:is_free(Replica)", "true"},
        {a_held_member_is_not_awaited, standing, "progress(#member{is_held = true})",
            "progress(#member{is_held = never})"},
        {a_slow_peer_is_dropped, commit, "IsDue([Request || {Request, _} <- Requests], 1) orelse", ""}
    ].

healing() ->
    [
        {mark_union, catch_up, "cuckoo_filter_replica:mark(Shared)", "Shared"},
        {replace, catch_up, "Extras =/= own andalso (", "false andalso ("},
        {one_unites, catch_up, "not lists:any(WillUnite, partners(Member))", "true"},
        {own_extras_are_kept, catch_up, "Extras =/= own andalso (", "("},
        {a_new_member_gets_extras, catch_up, "IsFresh andalso said(has_extras, Peer)",
            "false andalso said(has_extras, Peer)"},
        {a_rebuild_changes_one_member, catch_up, "Member#member{is_fresh = IsFresh, known_plain",
            "Member#member{known_plain"},
        {extras_are_passed_on, catch_up, "true when Own =:= none -> shared;", ""},
        {the_log_is_longer_after_a_loss, retention, "when Time =/= none, Now - Time < ?HOUR", "when Time =:= never"},
        {the_log_keeps_what_a_peer_lacks, retention, "lists:foldl(Meet, Vector, in_step(Member))", "Vector"},
        {a_copy_uses_the_link, pace, "min(Bytes + Arrived, Most)", "Bytes"},
        {deletes_gather, inbox, "(Kind =:= delete andalso Progress", "(false andalso Progress", #{
            ?PLAIN, ending => deletes_from_far_behind, window => 65536, log_limits => {1 bsl 30, 1 bsl 30}
        }},
        {a_copy_waits_for_a_save, catch_up, "{ok, cuckoo_filter_replica:is_free(Replica)}", "{ok, true}"}
    ].

standing() ->
    [
        {a_write_ends_a_rest, rest, "Log =:= log(Member) andalso", ""},
        {a_missed_heartbeat_is_asked_for, rest, "cuckoo_filter_heartbeat:ping([Pid], Member)", "Member"},
        {in_step_takes_both, standing, "#{awaits := true, progress := current}", "#{progress := current}"},
        {an_older_heartbeat_is_ignored, peers, "when Count =< Latest", "when Count =:= Latest"},
        {ready_takes_all_acknowledged_writes, standing,
            "cuckoo_filter_vector:covers(vector(Member), Member#member.needed) andalso", ""},
        {silence_is_noticed, peers, "Now - Heard >= Timeout]", "Now - Heard >= 3 * Timeout]"},
        {clocks_may_drift, peers, "Delay =< Tolerance, Delay =< Timeout div 4 ->", "Delay =< Timeout ->"},
        {a_stranger_is_not_ready, standing, "    IsApart orelse\n", ""}
    ].

sources() ->
    [
        {deletes_are_repeated_after_a_fill, refill, "maps:keys(Deleted)", "[]"},
        {adds_go_into_a_fill, replica, "_ = add_to(Fill#fill.target, Write, Now),", ""},
        {a_lost_member_is_suspected, peers, "cuckoo_filter_refill:lost(Peer, Member)", "Member"},
        {a_fill_logs_the_deletes_that_it_undoes, replica, "blind = [Write | Blind]", "blind = Blind"},
        {a_refresh_waits_for_peers, refill, "|| Peer <- Awaited]", "|| Peer <- []]"},
        {a_replacement_counts_after_the_fill, standing, "not lists:member(Vm, Known)", "false"},
        {a_suspect_waits_for_its_replacement, refill, "suspects = Unreplaced, named", "suspects = [], named"}
    ].

life() ->
    [
        {a_shutdown_waits, lifecycle,
            "cuckoo_filter_vector:covers(cuckoo_filter_state:known_to_have(Peer, Member), Vector)", "true"},
        {a_full_member_holds_up_no_shutdown, donor, "when map_get(does_not_fit, Said)", "when Said =:= []", #{
            room => tight, has_source => false, has_ttl => false, weather => storm
        }},
        {a_shutdown_reaches_out, lifecycle, "close(reach(Before#member{phase = leaving}))",
            "close(Before#member{phase = leaving})"}
    ].

%% Runs these histories in a VM in which the protocol lacks the rule.
without({Title, Name, Rule, Instead}, First, Last) ->
    without({Title, Name, Rule, Instead, #{}}, First, Last);
without({_, Name, Rule, Instead, Focus}, First, Last) ->
    Module = list_to_atom("cuckoo_filter_" ++ atom_to_list(Name)),
    Folder = filename:join([filename:dirname(?FILE), "..", "..", "src", "cluster", "protocol"]),
    {ok, Source} = file:read_file(filename:join(Folder, atom_to_list(Module) ++ ".erl")),
    [Before, After] = string:split(Source, Rule, all),
    test_support:in_folder(fun(Temporary) ->
        File = filename:join(Temporary, atom_to_list(Module) ++ ".erl"),
        ok = file:write_file(File, [Before, Instead, After]),
        {ok, Module, Code} = compile:file(File, [binary, {i, Folder}]),
        test_support:in_vm("", fun() ->
            {module, _} = code:load_binary(Module, File, Code),
            simulator:run(First, Last, Focus)
        end)
    end).
