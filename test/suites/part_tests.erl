%% Parts of the cluster's protocol, each without the others.
-module(part_tests).

-include_lib("eunit/include/eunit.hrl").

%% A peer whose messages have so far taken no time, by clocks that agree.
peers() ->
    {new, Met} = cuckoo_filter_peers:met(self(), 0, cuckoo_filter_peers:new(#{timeout => 5000, tolerance => 100}, 0)),
    element(2, cuckoo_filter_peers:hear(self(), 0, 0, Met)).

%% The delays of messages with these stamps, which arrive once a second.
delays(Stamp, Seconds) ->
    Hear = fun(Second, Peers) -> cuckoo_filter_peers:hear(self(), Stamp(1000 * Second), 1000 * Second, Peers) end,
    element(1, lists:mapfoldl(Hear, peers(), lists:seq(1, Seconds))).

a_clock_that_loses_one_percent_makes_no_message_late_test() ->
    ?assertEqual([0], lists:usort(delays(fun(Now) -> Now * 99 div 100 end, 3600))).

messages_that_stay_late_for_a_timeout_are_the_new_measure_test() ->
    ?assertEqual([4900, 4880, 4860, 4840, 4820, 0, 0], delays(fun(Now) -> Now - 4920 end, 7)).

the_pause_after_a_failure_doubles_up_to_30_seconds_test() ->
    Fail = fun(_, Before) ->
        {_, Episode} = cuckoo_filter_episode:step({fails, down}, 0, Before),
        {hd([Time || Time <- lists:seq(0, 60000, 100), cuckoo_filter_episode:may_try(Time, Episode)]), Episode}
    end,
    {Pauses, _} = lists:mapfoldl(Fail, cuckoo_filter_episode:new(), lists:seq(1, 11)),
    ?assertEqual([100, 200, 400, 800, 1600, 3200, 6400, 12800, 25600, 30000, 30000], Pauses).

a_pace_follows_the_queue_and_not_the_round_trip_test() ->
    Answer = fun(Elapsed, Before) ->
        Pace = cuckoo_filter_pace:answered(cuckoo_filter_pace:bytes(Before), Elapsed, Before),
        {cuckoo_filter_pace:bytes(Pace), Pace}
    end,
    {Amounts, _} = lists:mapfoldl(Answer, cuckoo_filter_pace:new(10, 80), [600, 650, 600, 600, 800, 1100, 1100]),
    ?assertEqual([20, 40, 80, 80, 80, 40, 20], Amounts).

a_heartbeat_is_due_for_news_or_when_it_is_asked_for_test() ->
    Send = fun({Change, News}, Before) ->
        {Sent, Heartbeats} = cuckoo_filter_heartbeat:send_due(
            News, [{send, self(), #{}}], fun(_) -> #{} end, Change(Before)
        ),
        {[{Count, Asks} || {send, _, {heartbeat, #{count := Count, wants_answer := Asks}}} <- Sent], Heartbeats}
    end,
    {Same, Ping} = {fun(Heartbeats) -> Heartbeats end, fun(Heartbeats) ->
        cuckoo_filter_heartbeat:ping([self()], Heartbeats)
    end},
    Steps = [{Same, #{}}, {Same, #{}}, {Same, #{how => copy}}, {Ping, #{how => copy}}],
    ?assertMatch(
        {[[{1, false}], [], [{2, false}], [{3, true}]], _}, lists:mapfoldl(Send, cuckoo_filter_heartbeat:new(), Steps)
    ).

a_peer_cannot_acknowledge_this_members_writes_test() ->
    Acks = cuckoo_filter_acks:hear(#{1 => 5, 2 => 7}, 1, cuckoo_filter_acks:new(#{1 => 3}, 0)),
    ?assertEqual({#{1 => 3, 2 => 7}, #{1 => 5, 2 => 7}}, {
        cuckoo_filter_acks:acked(Acks), cuckoo_filter_acks:needed(Acks)
    }).

the_first_caller_of_each_hash_wins_a_lost_claim_test() ->
    ?assertEqual([ok, ok, {error, already_exists}], cuckoo_filter_hashes:firsts([1, 2, 1])).

a_peer_that_fetches_the_same_writes_again_makes_no_progress_test() ->
    {true, Once} = cuckoo_filter_peers:replayed(self(), #{1 => 3, 2 => 5}, peers()),
    Fetches = [#{1 => 3}, #{}, #{1 => 4}],
    ?assertMatch([{false, _}, {false, _}, {true, _}], [cuckoo_filter_peers:replayed(self(), F, Once) || F <- Fetches]).
