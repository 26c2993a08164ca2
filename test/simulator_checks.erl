%% The promises that the simulator checks, after each step and at the end. They go by every write that
%% any member has ever numbered, which no member knows.
-module(simulator_checks).

-include_lib("stdlib/include/assert.hrl").
-include("simulator.hrl").

-export([started/3, step/4, effect/3, is_settled/1, at_the_end/1, all_have_heard/1, all_have/2, id_of/1]).

-import(cuckoo_filter_vector, [covers/2, has/2]).

%% A write, with its place among the calls.
-record(seen, {write, order, host}).

id_of(Pid) ->
    [_, _, Id] = string:lexemes(pid_to_list(Pid), "<.>"),
    list_to_integer(Id).

%% Contents of unknown history bring back whatever they have.
started(_, unknown, World) -> World#world{may_have_undone = true};
started(_, _, World) -> World.

%%% After each event

step(Id, #member{replica = Old} = Before, #member{replica = #replica{log = Log} = New} = After, World) ->
    check_union(Before, After),
    check_acked(Before, After, World),
    case {cuckoo_filter_replica:vector(Old), cuckoo_filter_log:vector(Log)} of
        {Same, Same} when Old#replica.fill =:= New#replica.fill, Before#member.glimpsed =:= After#member.glimpsed ->
            World;
        {Earlier, Vector} ->
            Folds = maps:from_list(cuckoo_filter_log:folds(Log)),
            Folded = World#world{folds = maps:merge(World#world.folds, Folds)},
            Own = [
                Write
             || #write{origin = Origin} = Write <- cuckoo_filter_log:since(Earlier, Log), Origin =:= Old#replica.origin
            ],
            Next = lists:foldl(fun(Write, Each) -> note(Id, Write, Each) end, Folded, Own),
            ?assert(covers(expand(Vector, Next), expand(Earlier, Next)), vector_went_back),
            check_nothing_lost(After, Next),
            check_nothing_returned(After, Next),
            tally(folds, Before#member.archives =/= After#member.archives, Next)
    end.

%% A fill stands for the acknowledged writes. So those must include what an acknowledged delete had seen.
check_acked(#member{acked = Same}, #member{acked = Same}, _) ->
    ok;
check_acked(_, #member{acked = Acked, replica = #replica{origin = Own}}, #world{writes = Writes} = World) ->
    Whole = expand(Acked, World),
    Seen = [
        Vector
     || #seen{write = #write{origin = Origin, seen = Vector} = Write} <- Writes, Origin =:= Own, has(Whole, Write)
    ],
    ?assertEqual(
        [],
        [Vector || not map_get(folds, World#world.kind), Vector <- Seen, not covers(Whole, Vector)],
        seen_is_not_acked
    ).

note(Id, #write{origin = Origin, number = Number} = Write, #world{writes = Writes, count = Count} = World) ->
    ?assertEqual(
        [],
        [Twin || #seen{write = #write{origin = O, number = N} = Twin} <- Writes, {O, N} =:= {Origin, Number}],
        number_used_twice
    ),
    World#world{
        writes = [
            #seen{write = Write#write{seen = expand(Write#write.seen, World)}, order = Count, host = Id} | Writes
        ],
        count = Count + 1
    }.

expand(Vector, #world{folds = Folds}) ->
    cuckoo_filter_vector:expand(Vector, maps:to_list(Folds)).

%% A member has every add that it counts, unless it also counts a delete that had seen that add.
check_nothing_lost(#member{replica = #replica{need = missing}}, _) ->
    ok;
check_nothing_lost(Member, World) ->
    Known = known(Member, World),
    [
        ?assert(lists:any(fun(#seen{write = Other}) -> removes(Other, Write, Hash) end, Known), {lost, Hash, Write})
     || #seen{write = #write{kind = add, hashes = Hashes} = Write} = Add <- Known,
        <<Hash:64>> <= Hashes,
        not contains(Member, Hash),
        must_stay(Add, Hash, World)
    ].

known(#member{replica = Replica}, #world{writes = Writes} = World) ->
    Vector = expand(cuckoo_filter_replica:vector(Replica), World),
    [Seen || #seen{write = Write} = Seen <- Writes, has(Vector, Write)].

must_stay(#seen{write = Write, order = Order}, Hash, #world{kind = Kind, now = Now, rows = Rows} = World) ->
    not is_waived(Write, Hash, World) andalso
        (not map_get(has_ttl, Kind) orelse Now < Write#write.time + ?TTL) andalso
        (not map_get(has_source, Kind) orelse
            (is_map_key(Hash, Rows) andalso maps:get(Hash, World#world.removed, -1) < Order andalso
                map_get(Hash, Rows) < Order)).

is_waived(#write{origin = Origin, number = Number}, Hash, #world{waived = Waived}) ->
    is_map_key({Origin, Number, Hash}, Waived).

removes(#write{kind = Kind, hashes = Hashes, seen = Seen}, Add, Hash) ->
    (Kind =:= clear orelse (Kind =:= delete andalso mentions(Hashes, Hash))) andalso has(Seen, Add).

mentions(Hashes, Hash) ->
    lists:member(Hash, cuckoo_filter_replica:unpack(Hashes)).

contains(#member{replica = #replica{filter = #cuckoo_filter{ref = Ref}}}, Hash) ->
    cuckoo_filter_nif:call_hash(Ref, contains, Hash).

%% An element stays a little longer for each late message or copy, but never comes back after a long pause.
check_nothing_returned(
    Member, #world{kind = #{has_ttl := true, has_source := false}, now = Now, may_have_undone = false} = World
) ->
    Added = maps:from_list([
        {Hash, Time}
     || #seen{write = #write{kind = add, hashes = Hashes, time = Time}} <- lists:reverse(World#world.writes),
        <<Hash:64>> <= Hashes
    ]),
    ?assertEqual(
        [],
        [Hash || {Hash, Time} <- maps:to_list(Added), Now - Time > 4 * ?TTL, contains(Member, Hash)],
        expired_long_ago
    );
check_nothing_returned(_, _) ->
    ok.

%% A union is the last resort.
check_union(#member{transfer = #copy{log = Encoded}, replica = #replica{log = Log}, archives = Archives}, #member{
    transfer = {union, _, _}
}) ->
    Theirs = cuckoo_filter_log:decode(Encoded, 0),
    cuckoo_filter_vector:archives(cuckoo_filter_log:vector(Theirs)) =/= Archives orelse
        ?assertNot(covers(cuckoo_filter_log:vector(Theirs), cuckoo_filter_log:floor(Log)), needless_union);
check_union(_, _) ->
    ok.

%%% For each effect

effect(
    _,
    {send, _, {write, #write{kind = add, origin = Origin, number = Number, hashes = Sent}, _}},
    #world{writes = Writes} = World
) ->
    Left = [
        {Origin, Number, Hash}
     || #seen{write = #write{origin = O, number = N, hashes = Hashes}} <- Writes,
        {O, N} =:= {Origin, Number},
        Hashes =/= Sent,
        <<Hash:64>> <= Hashes,
        not mentions(Sent, Hash)
    ],
    tally(refusals, Left =/= [], World#world{waived = maps:merge(World#world.waived, maps:from_keys(Left, []))});
effect(Id, {reply, Number, Answer}, #world{calls = Calls, now = Now} = World) when is_integer(Number) ->
    {#call{at = At} = Call, Rest} = maps:take(Number, Calls),
    ?assert(Now - At =< ?TIMEOUT orelse (host(Id, World))#host.woke > At, {waited, Now - At}),
    answered(Call, Answer, World#world{calls = Rest});
effect(_, {report, Undone}, #world{kind = #{log_bytes := Bytes, is_kind := IsKind}} = World) when
    Undone =:= deletes_undone; Undone =:= united
->
    ?assertNot(IsKind andalso Bytes =:= infinity, Undone),
    tally(Undone, true, World#world{may_have_undone = true});
effect(Id, {send, To, {heartbeat, Heartbeat}}, #world{heartbeats = Heartbeats} = World) ->
    World#world{heartbeats = Heartbeats#{{Id, To} => Heartbeat}};
%% A full heartbeat would have said nothing new.
effect(Id, {send, To, {unchanged, _}}, #world{heartbeats = Heartbeats} = World) ->
    #member{effects = Effects} = cuckoo_filter_heartbeat:send_due(
        cuckoo_filter_heartbeat:announce((host(Id, World))#host.state)
    ),
    [Full] = [Heartbeat || {send, Pid, {heartbeat, Heartbeat}} <- Effects, Pid =:= To],
    ?assertEqual(news(Full), news(map_get({Id, To}, Heartbeats)), not_unchanged),
    tally(rest, true, World);
effect(_, {report, {caught_up, How, _, ok}}, World) ->
    tally(How, true, World);
effect(Id, {left, handed_over}, #world{hosts = Hosts} = World) ->
    #host{state = #member{peers = Peers} = Member} = host(Id, World),
    Heirs = maps:keys(Peers),
    %% It cannot know that its heir has just been killed.
    IsHeir = fun(Heir) ->
        #host{pid = Pid, state = State} = host(id_of(Heir), World),
        Pid =/= Heir orelse State =:= down orelse has_all(State, vector(Member, World), World)
    end,
    ?assert(map_size(Hosts) > 1 andalso lists:any(IsHeir, Heirs), left_too_early),
    World;
effect(_, _, World) ->
    World.

news(Heartbeat) ->
    maps:without([count, wants_answer], Heartbeat).

%% An `ok' stands for a numbered write, which every member in step has.
answered(
    #call{call = Call, hashes = Hashes, order = Order, host = Id, at = At},
    {ok, Results},
    #world{writes = Writes} = World
) when
    Call =:= add; Call =:= add_new
->
    Stored = [Hash || {Hash, ok} <- lists:zip(Hashes, Results)],
    [
        begin
            Adds = [
                Seen
             || #seen{write = #write{kind = add} = Write, order = Later} = Seen <- lists:reverse(Writes),
                Later > Order,
                mentions(Write#write.hashes, Hash),
                not is_waived(Write, Hash, World)
            ],
            ?assertNotEqual([], Adds, {acknowledged_but_not_written, Hash}),
            [
                check_in_step(Id, Write, World)
             || #seen{write = Write} <- lists:sublist(
                    lists:filter(fun(#seen{host = Host}) -> Host =:= Id end, Adds), 1
                ),
                Call =:= add
            ]
        end
     || Hash <- Stored
    ],
    case {Call, Stored, World#world.kind} of
        {add_new, [Hash], #{is_kind := true, log_bytes := infinity}} ->
            IsCleared = lists:any(
                fun(#seen{write = Write}) -> Write#write.kind =:= clear andalso Write#write.time >= At - 10 end, Writes
            ),
            ?assertNot(is_map_key(Hash, World#world.winners) andalso not IsCleared, two_winners),
            World#world{winners = (World#world.winners)#{Hash => Id}};
        _ ->
            World
    end;
answered(_, Answer, #world{kind = #{is_kind := IsKind, log_bytes := Bytes}} = World) ->
    IsKind andalso Bytes =:= infinity andalso ?assertMatch({ok, _}, Answer),
    World.

check_in_step(Id, #write{origin = Origin, number = Number}, World) ->
    #host{standing = #{peers := Peers}} = host(Id, World),
    [
        ?assert(has_all(State, #{Origin => Number}, World), {acknowledged_but_not_on, Pid})
     || {Pid, {in_step, _, _}} <- maps:to_list(Peers),
        #host{pid = Own, state = #member{} = State} <- [host(id_of(Pid), World)],
        Own =:= Pid
    ].

has_all(Member, Vector, World) ->
    covers(vector(Member, World), Vector).

vector(#member{replica = Replica}, World) ->
    expand(cuckoo_filter_replica:vector(Replica), World).

host(Id, #world{hosts = Hosts}) ->
    map_get(Id, Hosts).

tally(_, false, World) -> World;
tally(What, true, #world{tally = Tally} = World) -> World#world{tally = Tally#{What => maps:get(What, Tally, 0) + 1}}.

%%% At the end

%% All are in step with all and idle, or else their elements cannot fit in one filter.
is_settled(#world{hosts = Hosts, calls = Calls} = World) ->
    Members = [Member || #host{state = #member{} = Member, life = serving, held = none} <- maps:values(Hosts)],
    length(Members) =:= map_size(Hosts) andalso map_size(Calls) =:= 0 andalso
        (are_in_step(World) orelse cannot_fit(Members, World)).

are_in_step(#world{hosts = Hosts}) ->
    IsInStep = fun(#host{standing = #{peers := Peers}, state = #member{replica = Replica} = Member}) ->
        length([Pid || {Pid, {in_step, _, _}} <- maps:to_list(Peers)]) =:= map_size(Hosts) - 1 andalso
            map_size(Peers) =:= map_size(Hosts) - 1 andalso
            cuckoo_filter_commit:is_idle(Member) andalso Replica#replica.need =:= none andalso
            Member#member.transfer =:= none
    end,
    lists:all(IsInStep, maps:values(Hosts)) andalso
        length(
            lists:usort([
                cuckoo_filter_replica:vector(Replica)
             || #host{state = #member{replica = Replica}} <- maps:values(Hosts)
            ])
        ) =:= 1.

cannot_fit(Members, #world{kind = #{room := Room}} = World) ->
    Room =/= plenty andalso
        lists:any(
            fun(#member{failure = Failure}) -> Failure =/= none andalso element(1, Failure) =:= not_enough_space end,
            Members
        ) andalso
        length([Hash || Hash <- keys(World), lists:any(fun(Member) -> contains(Member, Hash) end, Members)]) >
            ?CAPACITY.

keys(#world{writes = Writes}) ->
    lists:usort([Hash || #seen{write = #write{kind = add, hashes = Hashes}} <- Writes, <<Hash:64>> <= Hashes]).

at_the_end(#world{hosts = Hosts, kind = Kind} = World) ->
    Members = [Member || #host{state = Member} <- maps:values(Hosts)],
    [check_nothing_lost(Member, World) || Member <- Members],
    case are_in_step(World) of
        true ->
            [
                ?assert(IsReady orelse IsStranded, not_ready)
             || #host{standing = #{is_ready := IsReady, is_stranded := IsStranded}} <- maps:values(Hosts)
            ],
            Refused = [Hash || {_, _, Hash} <- maps:keys(World#world.waived)],
            map_get(has_ttl, Kind) orelse map_get(has_source, Kind) orelse
                check_alike(Members, keys(World) -- Refused, World),
            World#world.may_have_undone orelse
                [check_deletes_hold(Member, keys(World) -- Refused, World) || Member <- Members];
        false ->
            ok
    end.

%% After a quiet while, each member knows what the others have, whichever heartbeats were lost.
all_have_heard(#world{hosts = Hosts} = World) ->
    Stale = [
        {Id, id_of(Pid)}
     || are_in_step(World),
        {Id, #host{state = #member{peers = Peers} = Member}} <- maps:to_list(Hosts),
        #peer{pid = Pid, said = #{vector := Said}} <- maps:values(Peers),
        not covers(expand(Said, World), vector(Member, World))
    ],
    ?assertEqual([], Stale, unheard).

%% A member may have glimpsed an add whose origin then died with it.
check_alike([First | _] = Members, Keys, World) ->
    Known = known(First, World),
    Uncounted = [
        Hash
     || #seen{write = #write{kind = add, hashes = Hashes}} <- World#world.writes -- Known,
        <<Hash:64>> <= Hashes,
        map_get(room, World#world.kind) =/= plenty
    ],
    ?assertEqual(
        [],
        [
            Hash
         || Hash <- Keys,
            not lists:member(Hash, Uncounted),
            length(lists:usort([contains(Member, Hash) || Member <- Members])) > 1
        ],
        differ
    ).

%% An element is gone if one delete had seen every add of it. With a source, its row must be gone before that.
check_deletes_hold(
    Member, Keys, #world{writes = Writes, kind = #{has_source := HasSource}, rows = Rows, removed = Removed} = World
) ->
    Known = known(Member, World),
    [
        ?assertNot(
            lists:any(
                fun(#seen{write = Write, order = Order}) ->
                    (not HasSource orelse (not is_map_key(Hash, Rows) andalso map_get(Hash, Removed) < Order)) andalso
                        lists:all(fun(Add) -> removes(Write, Add, Hash) end, Adds)
                end,
                Known
            ),
            {delete_undone, Hash}
        )
     || Hash <- Keys,
        contains(Member, Hash),
        Adds <- [[Add || #seen{write = #write{kind = add, hashes = Hashes} = Add} <- Writes, mentions(Hashes, Hash)]]
    ].

all_have(Hash, #world{hosts = Hosts}) ->
    ?assertEqual(
        [], [Id || {Id, #host{state = Member}} <- maps:to_list(Hosts), not contains(Member, Hash)], unheard_row
    ).
