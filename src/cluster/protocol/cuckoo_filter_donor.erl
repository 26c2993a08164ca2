%% Giving other members what they lack: writes from the log, or a copy.
%%
%% A copy is the end of the log followed by a snapshot. Whoever takes it asks for each piece, and so sets the pace.
%% There is one snapshot at a time, however many take it.
-module(cuckoo_filter_donor).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/0, fetch/6, request/5, exported/5, piece/6, forget/2, forget_before/2, is_idle/1]).

-export_type([donor/0]).

-record(donor, {
    %% The id of the latest snapshot.
    id = 0 :: non_neg_integer(),
    contents = none :: none | {Log :: binary(), Snapshot :: binary(), Taken :: integer()},
    %% For each member that is taking it, the id of its copy and when it last asked for a piece.
    takers = #{} :: #{pid() => {pos_integer(), integer()}}
}).

-opaque donor() :: #donor{}.
-type result() :: {cuckoo_filter_message:effects(), donor()}.

-spec new() -> donor().
new() -> #donor{}.

-spec is_idle(donor()) -> boolean().
is_idle(#donor{takers = Takers}) -> map_size(Takers) =:= 0.

%% Sends the writes that a peer lacks, if the log reaches back to its vector.
-spec fetch(pid(), pos_integer(), cuckoo_filter_vector:vector(), pos_integer(), integer(), cuckoo_filter_log:log()) ->
    cuckoo_filter_message:effects().
fetch(Pid, Id, Vector, Weight, Now, Log) ->
    case cuckoo_filter_vector:covers(Vector, cuckoo_filter_log:floor(Log)) of
        true ->
            Writes = cuckoo_filter_log:shift(cuckoo_filter_log:since(Vector, Weight, Log), -Now),
            Last = maps:from_list([{Origin, Number} || #write{origin = Origin, number = Number} <- Writes]),
            [{send, Pid, {replay, Id, Writes}}, {signal, {replayed, Pid, Last}}];
        false ->
            [{send, Pid, {replay, Id, []}}, {signal, announce}]
    end.

-spec request(pid(), pos_integer(), integer(), cuckoo_filter_replica:replica(), donor()) -> result().
request(Pid, Id, Now, Replica, #donor{id = Last, takers = Takers} = Donor) ->
    #cuckoo_filter{ref = Ref} = cuckoo_filter_replica:filter(Replica),
    case cuckoo_filter_replica:need(Replica) of
        missing ->
            {[{send, Pid, {no_copy, Id}}], Donor};
        _ when map_size(Takers) =:= 0 ->
            Work = {work, {export, Last + 1}, fun() -> {ok, ?IN_TURN(export_labelled(Ref))} end},
            note(Pid, Id, Now, [Work], Donor#donor{id = Last + 1});
        _ ->
            note(Pid, Id, Now, offer(Pid, Id, Now, Donor), Donor)
    end.

-spec note(pid(), pos_integer(), integer(), cuckoo_filter_message:effects(), donor()) -> result().
note(Pid, Id, Now, Effects, #donor{takers = Takers} = Donor) ->
    {[{signal, {helped, Pid}} | Effects], Donor#donor{takers = Takers#{Pid => {Id, Now}}}}.

-spec offer(pid(), pos_integer(), integer(), donor()) -> [cuckoo_filter_message:effect()].
offer(_, _, _, #donor{contents = none}) ->
    [];
offer(Pid, Id, Now, #donor{id = Export, contents = {Log, Snapshot, Taken}}) ->
    Size = byte_size(Log) + byte_size(Snapshot),
    [{send, Pid, #offer{request = Id, snapshot = Export, log_size = byte_size(Log), size = Size, age = Now - Taken}}].

%% Handles the snapshot that `request/5' has asked for.
-spec exported(
    pos_integer(), {ok, {binary(), binary()}} | {error, term()}, integer(), cuckoo_filter_log:log(), donor()
) -> result().
exported(Id, Result, Now, Log, #donor{id = Id, takers = Takers} = Donor) when map_size(Takers) > 0 ->
    Copies = [{Pid, Copy} || {Pid, {Copy, _}} <- maps:to_list(Takers)],
    case [{Snapshot, cuckoo_filter_label:read(Label)} || {ok, {Snapshot, Label}} <- [Result]] of
        [{Snapshot, {Then, _, Need}}] when Need =/= missing ->
            Tail = cuckoo_filter_log:encode(cuckoo_filter_log:tail(Then, Log), Now),
            Ready = Donor#donor{contents = {<<Tail/binary, 0:((-byte_size(Tail) band 7) * 8)>>, Snapshot, Now}},
            {[Offer || {Pid, Copy} <- Copies, Offer <- offer(Pid, Copy, Now, Ready)], Ready};
        _ ->
            {[{send, Pid, {no_copy, Copy}} || {Pid, Copy} <- Copies], #donor{id = Id}}
    end;
exported(_, _, _, _, Donor) ->
    {[collect], Donor}.

%% Sends one piece. No piece has bytes of both the log and the snapshot.
-spec piece(pid(), {pos_integer(), pos_integer()}, non_neg_integer(), pos_integer(), integer(), donor()) -> result().
piece(Pid, {Id, Export}, Offset, Size, Now, #donor{id = Export, contents = {Log, Snapshot, _}} = Donor) ->
    {Whole, From} =
        case Offset < byte_size(Log) of
            true -> {Log, Offset};
            false -> {Snapshot, Offset - byte_size(Log)}
        end,
    Piece = binary_part(Whole, From, min(Size, byte_size(Whole) - From)),
    note(Pid, Id, Now, [{send, Pid, {piece, Id, Offset, Piece}}], Donor);
piece(Pid, {Id, _}, _, _, _, Donor) ->
    {[{send, Pid, {no_copy, Id}}], Donor}.

%% Call this when the peer has its copy, or is gone.
-spec forget(pid(), donor()) -> result().
forget(Pid, #donor{takers = Takers} = Donor) ->
    keep(maps:remove(Pid, Takers), Donor).

%% Forgets those that have asked for nothing since this time.
-spec forget_before(integer(), donor()) -> result().
forget_before(Time, #donor{takers = Takers} = Donor) ->
    keep(maps:filter(fun(_, {_, Asked}) -> Asked > Time end, Takers), Donor).

-spec keep(map(), donor()) -> result().
keep(Left, #donor{id = Id, takers = Takers}) when map_size(Left) =:= 0 ->
    {[collect || map_size(Takers) > 0], #donor{id = Id}};
keep(Left, Donor) ->
    {[], Donor#donor{takers = Left}}.
