%% How a member's standing with one other member changes.
-module(cuckoo_filter_peer).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_peer.hrl").

?MODULEDOC(false).

-export([new/3, again/1, rest/1, pause/1, greet/4, conclude/3, stop/1]).
-export([skip/1, hello/3, caught_up/3, renew/1, is_in_step/1, has_caught_up/1, is_served/1, spawn_worker/1, work/1]).

-define(FIRST_PAUSE, 100).
-define(LONGEST_PAUSE, 30000).

-spec new(pid(), integer() | none, boolean()) -> #peer{}.
new(Pid, Debt, IsNew) ->
    #peer{pid = Pid, epoch = next_number(), debt = Debt, is_new = IsNew}.

%%% This member's catching up

%% A fetch that has failed is costly, and is not tried again before its time.
-spec again(#peer{}) -> #peer{}.
again(#peer{mine = {resting, _}, trouble = failed_fetch} = Peer) -> Peer;
again(Peer) -> (stop(Peer))#peer{mine = due}.

-spec stop(#peer{}) -> #peer{}.
stop(#peer{mine = Mine} = Peer) ->
    _ = [exit(Greeter, kill) || {greeting, Greeter} <- [Mine]],
    Peer.

-spec rest(#peer{}) -> #peer{}.
rest(#peer{pause = Before} = Peer) ->
    {Resting, Pause} = pause(Before),
    (stop(Peer))#peer{mine = Resting, pause = Pause}.

%% Twice as long as the one before. Then the caller gets `{timeout, Timer, rested}'.
-spec pause(non_neg_integer()) -> {{resting, reference()}, pos_integer()}.
pause(Before) ->
    Pause = min(max(2 * Before, ?FIRST_PAUSE), ?LONGEST_PAUSE),
    {{resting, erlang:start_timer(Pause, self(), rested)}, Pause}.

-spec greet(#peer{}, term(), boolean(), pos_integer()) -> #peer{}.
greet(#peer{mine = due, pid = Pid, epoch = Epoch} = Peer, Name, Fetches, Timeout) ->
    Round = next_number(),
    Hello = #{shape => cuckoo_filter_copy:own_shape(Name), round => Round, epoch => Epoch, fetches => Fetches},
    Request = {member, Pid, self(), {hello, Hello}},
    Peer#peer{round = Round, mine = {greeting, spawn_worker(fun() -> cuckoo_filter_cluster:ask(node(Pid), Name, Request, Timeout) end)}};
greet(Peer, _, _, _) ->
    Peer.

-spec conclude(done | apart | mismatched | failed_fetch, #peer{}, term()) -> #peer{}.
conclude(Outcome, #peer{pid = Pid, round = Round} = Peer, Name) ->
    cuckoo_filter_cluster:tell(Pid, Name, {caught_up, Round, Outcome =:= done orelse Outcome =:= apart}),
    case Outcome of
        failed_fetch -> rest(Peer#peer{trouble = failed_fetch});
        mismatched -> Peer#peer{mine = mismatched, pause = 0, trouble = mismatch};
        _ -> Peer#peer{mine = Outcome, pause = 0, trouble = none}
    end.

%%% The peer's catching up

-spec skip(#peer{}) -> #peer{}.
skip(Peer) ->
    Peer#peer{is_skipped = true, is_new = false, theirs = ungreeted}.

%% This member has elements that the peer may lack, though it caught up.
-spec renew(#peer{}) -> #peer{}.
renew(Peer) ->
    Peer#peer{epoch = next_number(), is_new = false, theirs = ungreeted}.

%% Hellos can overtake each other. The latest counts.
-spec hello(cuckoo_filter_cluster:hello(), copies | writes | nothing, #peer{}) -> #peer{}.
hello(#{round := Round}, _, #peer{their_round = Latest} = Peer) when Round < Latest ->
    Peer;
hello(#{round := Round, epoch := Epoch, fetches := Fetches}, Common, #peer{mine = Mine} = Before) ->
    Peer = Before#peer{theirs = pending, their_round = Round, fetches = Fetches},
    case Common of
        nothing -> Peer#peer{is_skipped = true};
        _ when Peer#peer.is_skipped -> again(Peer#peer{is_skipped = false, debt = erlang:monotonic_time(microsecond)});
        _ when Epoch > Peer#peer.their_epoch, Peer#peer.their_epoch > 0 -> again(Peer);
        _ when element(1, Mine) =:= resting -> again(Peer);
        copies when Mine =:= mismatched -> again(Peer);
        _ -> Peer#peer{their_epoch = max(Epoch, Peer#peer.their_epoch)}
    end.

-spec caught_up(term(), term(), #peer{}) -> #peer{}.
caught_up(Round, true, #peer{theirs = pending, their_round = Round, is_skipped = false} = Peer) ->
    Peer#peer{theirs = done, debt = none, is_new = false};
caught_up(Round, false, #peer{theirs = pending, their_round = Round} = Peer) ->
    Peer#peer{theirs = given_up};
caught_up(_, _, Peer) ->
    Peer.

%%% Standing

-spec has_caught_up(#peer{}) -> boolean().
has_caught_up(#peer{mine = Mine}) ->
    Mine =:= done orelse Mine =:= apart.

-spec is_in_step(#peer{}) -> boolean().
is_in_step(#peer{theirs = Theirs, is_skipped = IsSkipped} = Peer) ->
    has_caught_up(Peer) andalso Theirs =:= done andalso not IsSkipped.

%% Whether it needs nothing more from this member.
-spec is_served(#peer{}) -> boolean().
is_served(#peer{is_skipped = true}) -> false;
is_served(#peer{fetches = true, theirs = Theirs, is_new = IsNew}) -> Theirs =:= done orelse IsNew;
is_served(#peer{debt = Debt}) -> Debt =:= none.

%% Its result is in its reason to exit.
-spec spawn_worker(fun(() -> term())) -> pid().
spawn_worker(Fun) ->
    spawn_link(?MODULE, work, [Fun]).

-spec work(fun(() -> term())) -> no_return().
work(Fun) ->
    exit({shutdown, {result, Fun()}}).

-spec next_number() -> pos_integer().
next_number() ->
    erlang:unique_integer([positive, monotonic]).
