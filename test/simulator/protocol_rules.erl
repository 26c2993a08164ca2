%% The rules of the protocol. Each has the module that it is in, its code, and what stands there without it.
%% Few histories need some of them, so those come with the kind of history that does: see `simulator:run/3'.
-module(protocol_rules).

-export([all/0, without/3]).

-define(PLAIN, has_source => false, has_ttl => false, room => plenty).
-define(GUARD, has_source => true, has_ttl => false, room => plenty).

all() ->
    order() ++ writing() ++ healing() ++ standing() ++ sources() ++ life() ++ stand_ins().

order() ->
    [
        {deletes_wait, order, "andalso cuckoo_filter_vector:covers(Vector, Seen) of", "andalso is_map(Seen) of"},
        {adds_win, order, "cuckoo_filter_vector:covers(Seen, map_get(Hash, Rivals))", "true"},
        {adds_win_within_a_replay, order, "when map_size(Rivals) > 0", "when map_size(Rivals) < 0"},
        {adds_in_segments_win, segment, "is_map_key(Hash, Hashes) orelse has_any(Rest, Hashes)", "false"},
        {adds_win_over_a_clear, replica, "keep_only(Unseen, Now", "keep_only([], Now"},
        {blind_deletes_remove_nothing, order, "not cuckoo_filter_vector:covers(Seen, cuckoo_filter_log:floor(Log))",
            "false"},
        {add_again, inbox, ", {signal, {add, Kept}}]", "]"},
        {an_undone_delete_is_logged, inbox, "[{report, deletes_undone}, {signal, {add", "[{signal, {add"},
        {mark_clear, inbox, "cuckoo_filter_replica:mark(Replica)", "Replica"},
        {a_refused_add_is_not_counted, replica, "Refused -> {refused, Refused}", "_ -> {ok, Replica}"},
        {a_replay_keeps_ages, hashes, "max(Now - Time, 0)", "0"},
        {a_late_replay_keeps_ages, repair, "Now - sure_delay(Delay, Now - Asked, Repair)", "Now"},
        {a_late_write_is_not_new, protocol, "Delay =< Most, ", ""},
        {a_pause_is_noted, protocol, "woke = Now, peers", "peers"},
        {a_fold_needs_all_its_writes, log, "andalso Has() of", "of"},
        {the_writes_in_a_label_are_numbered, replica, "cuckoo_filter_label:amendments(Label)", "#{}"},
        {a_clear_in_a_label_comes_first, replica, "Replica, Writes).",
            "Replica, lists:sort(fun({A, _}, {B, _}) -> B =:= clear orelse A =/= clear end, Writes))."},
        {a_peer_that_is_apart_stores_adds, protocol, "cuckoo_filter_replica:store(Write, Member#member.now, Replica)",
            "Replica"},
        {an_uncounted_add_expires_in_a_pause, replica, "label(mirror(Write, Now, Replica));",
            "mirror(Write, Now, Replica);", #{
                ending => other_options, has_source => false, has_ttl => true, room => plenty
            }}
    ].

writing() ->
    [
        {a_refusal_reaches_the_caller, commit, "maps:get(Hash, Refused, Result)", "Result"},
        {writes_wait_for_those_in_step, commit, "awaiting = Awaited, done", "awaiting = [], done"},
        {what_a_delete_saw_is_acknowledged, commit, "Seen#{Origin => Number}", "#{Origin => Number}"},
        {a_busy_link_drops_no_write, commit, "{send, Pid, Message} ||", "{send_if_idle, Pid, Message} ||"},
        {callers_wait_for_the_window, commit, ">= 8 * Window", ">= 8000 * Window"},
        {a_slow_peer_is_dropped, commit, "cuckoo_filter_hashes:are_due(Calls, Now + Step)", "false"},
        {a_hash_is_in_one_claim, claims, "is_map_key(Key, Claimed)", "false"},
        {a_lost_claim_is_stored, claims, "Calls} <- Lost,", "Calls} <- [],"},
        {one_caller_of_a_lost_claim_wins, claims, "cuckoo_filter_hashes:firsts(cuckoo_filter_hashes:of_calls(Calls))",
            "[ok || _ <- cuckoo_filter_hashes:of_calls(Calls)]"},
        {refusals_add_up, commit, "Hashes ++ Earlier", "Hashes ++ (Earlier -- Earlier)"},
        {a_clear_waits_for_a_save, commit, "Kind =/= clear orelse cuckoo_filter_replica:is_free(Replica)", "true"},
        {a_held_member_stays_in_step, readiness, "NeedsSource -> stuck", "NeedsSource; IsHeld -> stuck"}
    ].

healing() ->
    [
        {mark_union, repair, "{report, united}], cuckoo_filter_replica:mark(United)", "{report, united}], United", #{
            ?PLAIN, weather => storm, log_limits => {600, 600}, segment_weight => 1
        }},
        {replace, repair, "not is_rebuilt(Donor) andalso", "not is_map(Donor) andalso"},
        {one_unites, repair, "not lists:any(WillUnite, Partners)", "true"},
        {a_new_member_gets_unlogged_elements, repair, " ++ with_unlogged(Context, Replica)", ""},
        {unlogged_elements_are_passed_on, repair, " orelse map_get(has_extras, Donor)", ""},
        {a_rebuilt_copy_replaces_nothing, repair, "not is_rebuilt(Donor) andalso", "is_map(Donor) andalso"},
        {a_rebuilt_peer_is_the_last_donor, repair, "not is_rebuilt(Partner) orelse", "is_map(Partner) orelse"},
        {the_pause_after_a_failure_grows, episode, "cuckoo_filter_fill:pause(Last)", "Last"},
        {a_copy_uses_the_link, pace, "min(Bytes + Arrived, Most)", "Bytes", #{?PLAIN, ending => slow_join}},
        {a_peer_far_behind_gets_no_new_writes, peers, "Confirmed < Old andalso", "Confirmed < Old - Own andalso"},
        {a_peer_that_is_apart_gets_them, peers, "Old andalso not IsApart", "Old andalso is_boolean(IsApart)"},
        {a_peer_without_room_gets_them, protocol, "case is_any_full(Member) of", "case Member =:= none of"},
        {a_copy_waits_for_a_save, repair, "cuckoo_filter_replica:is_free(Replica) andalso", ""},
        {the_log_is_longer_after_a_loss, peers, "Now - Loss < ?HOUR", "false"},
        {the_log_keeps_what_a_peer_lacks, peers, "lists:foldl(Meet, Vector, InStep)", "Vector"},
        {deletes_gather, inbox, "Progress =/= current", "false", #{
            ?PLAIN, ending => deletes_from_far_behind, window => 65536, log_limits => {1 bsl 30, 1 bsl 30}
        }}
    ].

standing() ->
    [
        {a_write_ends_idleness, mode, "Summary =:= summary(Parts) andalso", ""},
        {a_missed_heartbeat_is_asked_for, protocol, "signal({ping, [Pid]}, Member)", "Member"},
        {an_older_heartbeat_is_ignored, protocol, "when Count =< Latest", "when Count =:= Latest"},
        {ready_takes_all_acknowledged_writes, readiness, "has_all_acknowledged(Parts) andalso", ""},
        {ready_takes_catching_up, lifecycle, "leaving]) andalso has_caught_up(Lifecycle)", "leaving])"},
        {in_step_takes_both, peers, "#{awaits := true, progress := current}", "#{progress := current}"},
        {silence_is_noticed, peers, "Now - Peer#peer.heard >= Timeout", "Now - Peer#peer.heard >= 3 * Timeout"},
        {clocks_may_drift, peers, "Delay > Tolerance orelse Delay > Timeout div 4", "Delay > Timeout"},
        {a_stranger_is_not_ready, mismatch, "lists:any(Differs, Heard)", "false"}
    ].

sources() ->
    [
        {deletes_are_repeated_after_a_fill, mirror, "maps:keys(Deleted)", "[]"},
        {adds_go_into_a_fill, mirror, "_ = cuckoo_filter_hashes:add(Mirror#mirror.target, Write, Now),", ""},
        {a_fill_logs_the_deletes_that_it_undoes, mirror, "blind = [Write | Blind]", "blind = Blind"},
        {a_lost_member_is_suspected, refill, "lists:usort([Vm | Suspects])", "Suspects"},
        {a_suspect_waits_for_its_replacement, refill, "lists:member(Met, maps:get(Vm, Losses, []))", "false"},
        {a_replacement_counts_after_the_fill, refill, "not lists:member(Vm, Known)", "false"},
        {a_start_that_has_returned_cannot_fail, lifecycle, "andalso not IsNamed", "andalso is_atom(IsNamed)", #{
            waits => false
        }},
        {a_new_filter_is_saved_only_once_it_has_caught_up, protocol, "cuckoo_filter_lifecycle:has_caught_up(Lifecycle)",
            "not cuckoo_filter_lifecycle:is_fresh(Lifecycle) orelse cuckoo_filter_lifecycle:has_caught_up(Lifecycle)",
            #{waits => false}},
        {a_stale_filter_needs_its_source, replica, "measure(set_need(missing, Replica))", "measure(label(Replica))"},
        {a_clear_starts_a_first_fill_again, refill, "when IsMissing ->", "when IsMissing =:= never ->", #{
            ?GUARD, ending => clear_in_a_first_fill, waits => false
        }},
        {a_key_that_exists_is_added_again, readiness, "cuckoo_filter_replica:has_source(Replica) andalso",
            "is_atom(Replica) andalso", #{?GUARD, ending => stale_key_in_a_refresh}},
        {a_refresh_enlarges_a_grown_filter, refill, "replica:successor(Replica)", "replica:blank(Replica)", #{
            ?GUARD, ending => refresh_after_growth
        }},
        {a_gap_is_noted, attendance, "maps:from_list(Gaps))", "maps:from_list(Gaps -- Gaps))", #{
            ?GUARD, ending => unknown_node
        }},
        {a_short_gap_does_not_count, attendance, "Since >= Timeout", "Since >= Timeout - Timeout", #{
            ?GUARD, ending => quick_replacement
        }},
        {a_refresh_waits_for_peers, refill, "fill := Status} <- Partners]", "fill := Status} <- []]"}
    ].

life() ->
    [
        {a_shutdown_waits, lifecycle, "cuckoo_filter_vector:join(Theirs, #{Own => Confirmed})", "Vector"},
        {a_shutdown_reaches_out, lifecycle, "[{reach, Lost}, {signal, nudge}]", "[{signal, nudge}]"},
        {a_full_member_holds_up_no_shutdown, protocol, "{helped, Pid}} || IsNew]",
            "progressed} || IsNew orelse Writes =/= #{}]", #{
                room => tight, has_source => false, has_ttl => false, weather => storm
            }}
    ].

stand_ins() ->
    [
        {a_stand_in_joins_before_it_writes, lifecycle, "Now - Began >= Timeout div 2", "Now - Began < Timeout"},
        {a_stand_in_gets_in_step_before_it_writes, lifecycle, "Phase =:= serving orelse Now",
            "Phase =/= joining orelse Now"},
        {a_stand_in_is_not_ready, readiness, "cuckoo_filter_lifecycle:has_owner(map_get(lifecycle, Parts)) andalso",
            ""},
        {a_stand_in_is_not_counted, readiness, "uncounted => StandIns ++", "uncounted =>"},
        {a_stand_in_calls_no_source, refill, "new(#{has_owner := false}", "new(#{has_owner := never}"},
        {a_stand_in_is_no_heir, protocol, ", not cuckoo_filter_peers:is_stand_in(Partner)]", "]"},
        {a_stand_in_does_not_end_a_loss, refill, ", not cuckoo_filter_peers:is_stand_in(Partner)]", "]", #{
            ending => lost_rows, has_source => true, has_ttl => false, room => plenty
        }}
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
