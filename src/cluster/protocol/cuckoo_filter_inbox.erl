%% The writes of other members, as they arrive. The replica applies those that are due. This part confirms them, keeps a
%% few that are early, and deals with what could not be applied.
%%
%% A member that cannot get in step with a peer still acts on that peer's new writes, without counting them in its
%% vector. That is called *glimpsing* a write.
-module(cuckoo_filter_inbox).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/0, handle/4, glimpsed/1, is_held/1, is_idle/1, forget_before/2, translate/2]).

-export_type([inbox/0, event/0]).

%% The most early writes to keep. Any others are fetched again later.
-define(MOST_WAITING, 128).

-record(inbox, {
    %% The lists have the newest first.
    waiting = [] :: [#write{}],
    deferred = [] :: [#write{}],
    glimpsed = #{} :: vector(),
    %% Whether a clear is waiting for a save. The later writes of its origin wait behind it.
    is_held = false :: boolean()
}).

-opaque inbox() :: #inbox{}.
%% `Glimpsed' has the writes that the origin has glimpsed, and `Stamp' is the time on its clock.
-type event() ::
    {write, Sender :: {pid(), cuckoo_filter_peers:progress()}, #write{}, Glimpsed :: vector() | none,
        Stamp :: integer()}
    | {glimpse, #write{}, Glimpsed :: vector() | none}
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
    is_glimpsing := boolean(),
    %% The writes that this member has had for long.
    old := vector()
}.
-type result() :: {cuckoo_filter_message:effects(), replica(), inbox()}.
-type replica() :: cuckoo_filter_replica:replica().
-type vector() :: cuckoo_filter_vector:vector().

-spec new() -> inbox().
new() -> #inbox{}.

-spec glimpsed(inbox()) -> vector().
glimpsed(#inbox{glimpsed = Glimpsed}) -> Glimpsed.

-spec is_held(inbox()) -> boolean().
is_held(#inbox{is_held = IsHeld}) -> IsHeld.

-spec is_idle(inbox()) -> boolean().
is_idle(#inbox{waiting = Waiting, deferred = Deferred}) -> Waiting =:= [] andalso Deferred =:= [].

%% What an early write waits for may have died with its origin.
-spec forget_before(integer(), inbox()) -> inbox().
forget_before(Time, #inbox{waiting = Waiting} = Inbox) ->
    Inbox#inbox{waiting = [Write || Write <- Waiting, Write#write.time > Time]}.

-spec translate(fun((vector()) -> vector()), inbox()) -> inbox().
translate(Translate, #inbox{glimpsed = Glimpsed} = Inbox) ->
    Inbox#inbox{glimpsed = Translate(Glimpsed)}.

-spec handle(event(), context(), replica(), inbox()) -> result().
%% A delete from a peer that lacks many writes must be compared with all of those. So such deletes, and the writes
%% that follow them, gather for a moment. The log is then read once for all of them.
handle({write, {_, Progress}, Write, _, _} = Event, Context, Replica, #inbox{deferred = Deferred} = Inbox) ->
    IsCostly = Write#write.kind =:= delete andalso Progress =/= current,
    case
        (IsCostly andalso not map_get(is_glimpsing, Context)) orelse
            lists:keymember(Write#write.origin, #write.origin, Deferred)
    of
        true -> {[{signal, nudge}], Replica, Inbox#inbox{deferred = [Write | Deferred]}};
        false -> write(Event, Context, Replica, Inbox)
    end;
handle({glimpse, Write, Glimpsed}, Context, Replica, Inbox) ->
    glimpse(Write, Glimpsed, Context, Replica, Inbox);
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
write({write, {Pid, _}, Write, Glimpsed, Stamp}, #{translate := Translate} = Context, Before, Earlier) ->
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
        {true, _} -> {Effects, Replica, Inbox};
        {false, #{is_glimpsing := true}} -> after_effects(Told(), glimpse(Write, Glimpsed, Context, Replica, Inbox));
        {false, _} -> {Told(), Replica, Inbox}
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
        false -> {[{report, deletes_undone}, {signal, {again, add, Kept}}], Replica}
    end.

%% An add is simply stored. A delete is made again as this member's own write, except for hashes with a recent add
%% that the delete's origin may not have seen.
-spec glimpse(#write{}, vector() | none, context(), replica(), inbox()) -> result().
glimpse(#write{origin = Origin, number = Number} = Write, Theirs, Context, Replica, #inbox{glimpsed = Own} = Inbox) ->
    Noted = Inbox#inbox{glimpsed = Own#{Origin => Number}},
    case not cuckoo_filter_vector:has(Own, Write) andalso Write#write.kind of
        add ->
            {[], cuckoo_filter_replica:glimpse(Write, map_get(now, Context), Replica), Noted};
        delete when Theirs =/= none ->
            Known = lists:foldl(fun cuckoo_filter_vector:join/2, Write#write.seen, [Theirs, map_get(old, Context)]),
            case doomed(Write#write{seen = Known}, Replica) of
                [] -> {[], Replica, Inbox};
                Doomed -> {[{signal, {again, delete, Doomed}}], Replica, Noted}
            end;
        _ ->
            {[], Replica, Inbox}
    end.

-spec doomed(#write{}, replica()) -> [cuckoo_filter:hash()].
doomed(Delete, Replica) ->
    Log = cuckoo_filter_replica:log(Replica),
    case cuckoo_filter_order:is_blind(Delete, Log) of
        true ->
            [];
        false ->
            cuckoo_filter_replica:contained(
                cuckoo_filter_order:doomed(Delete, cuckoo_filter_order:rivals([Delete], Log)), Replica
            )
    end.
