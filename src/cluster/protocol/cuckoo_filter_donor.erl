%% Giving other members what they lack: writes from the log, or a copy.
%%
%% A copy is the end of the log followed by a snapshot. Whoever takes it asks for each piece, and so
%% sets the pace. There is one snapshot at a time, however many take it.
-module(cuckoo_filter_donor).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([fetch/5, request/3, exported/3, piece/5, forget/2, tick/1, tail/3]).

-import(cuckoo_filter_state, [emit/2, send/3]).

%% The writes that the peer lacks, if the log reaches back to its vector.
-spec fetch(#peer{}, pos_integer(), cuckoo_filter_vector:vector(), pos_integer(), #member{}) -> #member{}.
fetch(#peer{pid = Pid, said = Said}, Id, Theirs, Bytes, #member{replica = #replica{log = Log}, now = Now} = Member) ->
    Vector = cuckoo_filter_folding:vector(Theirs, Member),
    case cuckoo_filter_vector:covers(Vector, cuckoo_filter_log:floor(Log)) of
        true ->
            case cuckoo_filter_log:shift(cuckoo_filter_log:since(Vector, Bytes, Log), -Now) of
                [] -> send(Pid, {replay, Id, []}, Member);
                %% A peer without room asks for the same writes again and again. That is no progress, and must
                %% not delay a shutdown.
                Writes when map_get(does_not_fit, Said) -> send(Pid, {replay, Id, Writes}, Member);
                Writes -> send(Pid, {replay, Id, Writes}, Member#member{progressed = Now})
            end;
        false ->
            cuckoo_filter_heartbeat:announce(send(Pid, {replay, Id, []}, Member))
    end.

-spec request(pid(), pos_integer(), #member{}) -> #member{}.
request(Pid, Id, #member{replica = #replica{need = missing}} = Member) ->
    send(Pid, {no_copy, Id}, Member);
request(Pid, Id, #member{export = none, replica = #replica{filter = #cuckoo_filter{ref = Ref}}} = Before) ->
    {Export, Member} = cuckoo_filter_state:next_id(Before),
    Work = fun() -> {ok, ?IN_TURN(export_labelled(Ref))} end,
    request(Pid, Id, emit({work, Export, Work}, Member#member{export = #export{id = Export, takers = #{}}}));
request(Pid, Id, Member) ->
    offer(Pid, Id, note(Pid, Id, Member)).

-spec note(pid(), pos_integer(), #member{}) -> #member{}.
note(Pid, Id, #member{export = #export{takers = Takers} = Export, now = Now} = Member) ->
    Member#member{export = Export#export{takers = Takers#{Pid => {Id, Now}}}, progressed = Now}.

-spec offer(pid(), pos_integer(), #member{}) -> #member{}.
offer(_, _, #member{export = #export{contents = none}} = Member) ->
    Member;
offer(Pid, Id, #member{export = #export{id = Export, contents = {Log, Snapshot, Taken}}, now = Now} = Member) ->
    send(Pid, {offer, Id, Export, byte_size(Log), byte_size(Log) + byte_size(Snapshot), Now - Taken}, Member).

%% Handles the snapshot that `request/3' has asked for.
-spec exported(pos_integer(), {ok, {binary(), binary()}} | {error, term()}, #member{}) -> #member{}.
exported(Id, Result, #member{export = #export{id = Id, takers = Takers} = Export, now = Now} = Member) ->
    case with_label(Result) of
        {Snapshot, {Then, _, Need}} when Need =/= missing ->
            Log = tail(Then, (Member#member.replica)#replica.log, Now),
            Padded = <<Log/binary, 0:((-byte_size(Log) band 7) * 8)>>,
            Ready = Member#member{export = Export#export{contents = {Padded, Snapshot, Now}}},
            maps:fold(fun(Pid, {Copy, _}, Each) -> offer(Pid, Copy, Each) end, Ready, Takers);
        _ ->
            maps:fold(
                fun(Pid, {Copy, _}, Each) -> send(Pid, {no_copy, Copy}, Each) end, Member#member{export = none}, Takers
            )
    end;
exported(_, _, Member) ->
    emit(collect, Member).

-spec with_label({ok, {binary(), binary()}} | {error, term()}) -> {binary(), term()} | error.
with_label({ok, {Snapshot, Label}}) -> {Snapshot, cuckoo_filter_replica:read_label(Label)};
with_label({error, _}) -> error.

%% Encodes the end of the log for a snapshot. `Then' is the log in the snapshot's label.
-spec tail(Then :: cuckoo_filter_log:log(), cuckoo_filter_log:log(), integer()) -> binary().
tail(Then, Log, Now) ->
    cuckoo_filter_log:encode(cuckoo_filter_log:tail(Then, Log), Now).

%% Sends one piece. No piece has bytes of both the log and the snapshot.
-spec piece(pid(), {pos_integer(), pos_integer()}, non_neg_integer(), pos_integer(), #member{}) -> #member{}.
piece(
    Pid, {Id, Export}, Offset, Size, #member{export = #export{id = Export, contents = {Log, Snapshot, _}}} = Member
) ->
    {Whole, From} =
        case Offset < byte_size(Log) of
            true -> {Log, Offset};
            false -> {Snapshot, Offset - byte_size(Log)}
        end,
    send(Pid, {piece, Id, Offset, binary_part(Whole, From, min(Size, byte_size(Whole) - From))}, note(Pid, Id, Member));
piece(Pid, {Id, _}, _, _, Member) ->
    send(Pid, {no_copy, Id}, Member).

%% Call this when the peer has its copy, or is gone.
-spec forget(pid(), #member{}) -> #member{}.
forget(Pid, Member) ->
    keep_takers(fun(Taker, _) -> Taker =/= Pid end, Member).

-spec tick(#member{}) -> #member{}.
tick(#member{now = Now} = Member) ->
    keep_takers(fun(_, {_, Asked}) -> Now - Asked < cuckoo_filter_state:patience(Member) end, Member).

-spec keep_takers(fun((pid(), {pos_integer(), integer()}) -> boolean()), #member{}) -> #member{}.
keep_takers(_, #member{export = none} = Member) ->
    Member;
keep_takers(Keep, #member{export = #export{takers = Takers} = Export} = Member) ->
    case maps:filter(Keep, Takers) of
        Left when map_size(Left) =:= 0 -> emit(collect, Member#member{export = none});
        Left -> Member#member{export = Export#export{takers = Left}}
    end.
