%% The writes of other members, as they arrive. The replica applies those that are due. This part confirms them, keeps a
%% few that are early, and deals with what could not be applied.
%%
%% A member that cannot get in step with a peer still stores that peer's new adds, without counting them in its
%% vector. It ignores that peer's deletes, since it cannot tell which adds they had seen.
-module(cuckoo_filter_inbox).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/0, handle/4, is_held/1, is_idle/1, forget_before/2]).

-export_type([inbox/0, event/0]).

%% The most early writes to keep. Any others are fetched again later.
-define(MOST_WAITING, 128).

-record(inbox, {
    %% The lists have the newest first.
    waiting = [] :: [#write{}],
    deferred = [] :: [#write{}],
    %% Whether a clear is waiting for a save. The later writes of its origin wait behind it.
    is_held = false :: boolean()
}).

-opaque inbox() :: #inbox{}.
%% `Stamp' is the time on the origin's clock.
-type event() ::
    {write, Sender :: {pid(), cuckoo_filter_peers:progress()}, #write{}, Stamp :: integer()}
    | {replay, [#write{}]}
    | {rebased, Blind :: [#write{}]}
    %% Call this before a heartbeat is read, or the member would seem to lack the deferred writes.
    | flush
    | nudge.
-type context() :: #{
    now := integer(),
    %% Puts a peer's vector into this member's folds.
    translate := fun((vector()) -> vector()),
    %% Whether this member or a partner has found that the writes which it lacks do not fit.
    is_any_full := boolean()
}.
-type result() :: {cuckoo_filter_message:effects(), replica(), inbox()}.
-type replica() :: cuckoo_filter_replica:replica().
-type vector() :: cuckoo_filter_vector:vector().

-spec new() -> inbox().
new() -> #inbox{}.

-spec is_held(inbox()) -> boolean().
is_held(#inbox{is_held = IsHeld}) -> IsHeld.

-spec is_idle(inbox()) -> boolean().
is_idle(#inbox{waiting = Waiting, deferred = Deferred}) -> Waiting =:= [] andalso Deferred =:= [].

%% What an early write waits for may have died with its origin.
-spec forget_before(integer(), inbox()) -> inbox().
forget_before(Time, #inbox{waiting = Waiting} = Inbox) ->
    Inbox#inbox{waiting = [Write || Write <- Waiting, Write#write.time > Time]}.

-spec handle(event(), context(), replica(), inbox()) -> result().
%% A delete from a peer that lacks many writes must be compared with all of those. So such deletes, and the writes
%% that follow them, gather for a moment. The log is then read once for all of them.
handle({write, {_, Progress}, Write, _} = Event, Context, Replica, #inbox{deferred = Deferred} = Inbox) ->
    IsCostly = Write#write.kind =:= delete andalso Progress =/= current andalso not map_get(is_any_full, Context),
    case IsCostly orelse lists:keymember(Write#write.origin, #write.origin, Deferred) of
        true -> {[{signal, nudge}], Replica, Inbox#inbox{deferred = [Write | Deferred]}};
        false -> write(Event, Context, Replica, Inbox)
    end;
handle({replay, Writes}, Context, Replica, Inbox) ->
    deliver(Writes, none, Context, Replica, Inbox);
handle({rebased, Blind}, Context, Before, Inbox) ->
    {Effects, Replica} = make_up_for(Blind, Before),
    after_effects(Effects, deliver([], none, Context, Replica, Inbox));
handle(nudge, Context, Replica, #inbox{is_held = true, deferred = Deferred} = Inbox) ->
    IsHeld = not cuckoo_filter_replica:is_free(Replica),
    Delivered = deliver(lists:reverse(Deferred), none, Context, Replica, Inbox#inbox{is_held = IsHeld, deferred = []}),
    after_effects([{signal, nudge} || IsHeld], Delivered);
handle(_, _, Replica, #inbox{deferred = []} = Inbox) ->
    {[], Replica, Inbox};
handle(_, Context, Replica, #inbox{deferred = Deferred} = Inbox) ->
    deliver(lists:reverse(Deferred), none, Context, Replica, Inbox#inbox{deferred = []}).

-spec after_effects(cuckoo_filter_message:effects(), result()) -> result().
after_effects(First, {Effects, Replica, Inbox}) ->
    {First ++ Effects, Replica, Inbox}.

-spec write(event(), context(), replica(), inbox()) -> result().
write({write, {Pid, _}, Write, Stamp}, #{translate := Translate} = Context, Before, Earlier) ->
    #write{origin = Origin, number = Number, seen = Seen} = Write,
    Last = fun(Replica) -> cuckoo_filter_log:last(Origin, cuckoo_filter_replica:log(Replica)) end,
    {Effects, Replica, Inbox} =
        case Number > Last(Before) + 1 of
            true -> {[], Before, keep([Write | Earlier#inbox.waiting], Earlier)};
            false -> deliver([Write], {Origin, Stamp}, Context, Before, Earlier)
        end,
    %% The peer has what this write waits for, so there is no need to wait for its heartbeat.
    Told = fun() -> Effects ++ [{signal, {has, Pid, (translate_seen(Translate, Seen))#{Origin => Number}}}] end,
    case {Last(Replica) >= Number, Context} of
        {true, _} ->
            {Effects, Replica, Inbox};
        {false, #{is_any_full := true, now := Now}} ->
            {Told(), cuckoo_filter_replica:store(Write, Now, Replica), Inbox};
        {false, _} ->
            {Told(), Replica, Inbox}
    end.

-spec translate_seen(fun((vector()) -> vector()), vector()) -> vector().
translate_seen(_, Seen) when map_size(Seen) =:= 0 -> Seen;
translate_seen(Translate, Seen) -> Translate(Seen).

-spec keep([#write{}], inbox()) -> inbox().
keep(Waiting, Inbox) ->
    Inbox#inbox{waiting = lists:sublist(Waiting, ?MOST_WAITING)}.

%% Applies writes, and tries again those that are waiting. An origin gets its own stamp back if its write was applied
%% at once, and so sees who keeps up.
-spec deliver([#write{}], {cuckoo_filter_vector:origin(), Stamp :: integer()} | none, context(), replica(), inbox()) ->
    result().
deliver(New, Echo, #{now := Now, translate := Translate}, Before, #inbox{waiting = Early} = Inbox) ->
    Writes = [Write#write{seen = translate_seen(Translate, Write#write.seen)} || Write <- New ++ lists:reverse(Early)],
    {#{applied := Applied, waiting := Waiting, refused := Refused, blind := Blind, is_held := IsHeld}, Delivered} =
        cuckoo_filter_replica:deliver(Writes, Now, Before),
    Confirm = fun(Origin) ->
        Stamp = proplists:get_value(Origin, [Echo || Echo =/= none], none),
        {tell, Origin,
            {confirm, Origin, cuckoo_filter_vector:get(Origin, cuckoo_filter_replica:vector(Delivered)), Stamp}}
    end,
    Refuse = fun({#write{origin = Origin, number = Number} = Write, Hashes}) ->
        [{refused, Write}, {tell, Origin, {refused, Origin, Number, Hashes}}]
    end,
    Signals =
        [{refreshed, Lost} || #write{kind = refresh, hashes = Lost} <- Applied] ++
            lists:map(Confirm, lists:usort([Origin || #write{origin = Origin} <- Applied])) ++
            lists:flatmap(Refuse, Refused) ++ [nudge || IsHeld],
    {Effects, Replica} = make_up_for(Blind, Delivered),
    {
        [{signal, Signal} || Signal <- Signals] ++ Effects,
        Replica,
        keep(Waiting, Inbox#inbox{is_held = IsHeld orelse Inbox#inbox.is_held})
    }.

%% Blind deletes have removed nothing here, but may have elsewhere. So this member adds those elements
%% again, or after a clear makes a mark. With a source the members may differ, and nothing is needed.
-spec make_up_for([#write{}], replica()) -> {cuckoo_filter_message:effects(), replica()}.
make_up_for([], Replica) ->
    {[], Replica};
make_up_for(Blind, Replica) ->
    IsCleared = lists:keymember(clear, #write.kind, Blind),
    Kept = cuckoo_filter_replica:contained(
        lists:usort([Hash || #write{hashes = Hashes} <- Blind, <<Hash:64>> <= Hashes]), Replica
    ),
    case cuckoo_filter_replica:has_source(Replica) of
        _ when not IsCleared, Kept =:= [] -> {[], Replica};
        true -> {[{report, deletes_undone}], Replica};
        false when IsCleared -> {[{report, deletes_undone}, {signal, announce}], cuckoo_filter_replica:mark(Replica)};
        false -> {[{report, deletes_undone}, {signal, {add, Kept}}], Replica}
    end.
