%% Taking a copy from a donor. It may take any time, as long as pieces keep arriving.
%%
%% The member asks for several pieces at once, as many as `cuckoo_filter_pace' allows.
-module(cuckoo_filter_copy).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([start/2, message/3, is_complete/1, finish/1, tick/1, abandon/1]).

-import(cuckoo_filter_state, [send/3]).

%% This is under the size at which Erlang distribution counts a connection as busy.
-define(LARGEST_PIECE, (512 bsl 10)).
-define(LARGEST_WINDOW, (16 bsl 20)).

-type result() :: {ok, #member{}} | {error, Reason :: term(), #member{}}.

-spec start(#peer{}, #member{}) -> #member{}.
start(#peer{pid = Donor, said = Said}, #member{now = Now, config = #{least_piece := Least}} = Before) ->
    {Id, Member} = cuckoo_filter_state:next_id(Before),
    Pace =
        case Said of
            #{can_queue := true} -> cuckoo_filter_pace:new(Least, ?LARGEST_WINDOW);
            #{} -> cuckoo_filter_pace:new(Least, ?LARGEST_PIECE)
        end,
    ask(#copy{id = Id, donor = Donor, pace = Pace, asked = Now, progressed = Now}, Member).

%% No piece has bytes of both the log and the snapshot.
-spec ask(#copy{}, #member{}) -> #member{}.
ask(#copy{id = Id, donor = Donor, offer = none} = Copy, #member{now = Now} = Member) ->
    send(Donor, {copy, Id}, Member#member{transfer = Copy#copy{asked = Now}});
ask(#copy{offer = {Export, LogSize, Size, _}, offset = Offset, expected = Expected} = Copy, Member) ->
    #member{now = Now, config = #{least_piece := Least}} = Member,
    {From, _} = lists:last([{Offset, Now} | Expected]),
    Window = cuckoo_filter_pace:bytes(Copy#copy.pace),
    Piece = max(min(Window div 4, ?LARGEST_PIECE) div Least, 1) * Least,
    End = lists:min([From + Piece, Size | [LogSize || From < LogSize]]),
    case From < End andalso End - Offset =< Window of
        true ->
            Asked = send(Copy#copy.donor, {next_piece, {Copy#copy.id, Export}, From, End - From}, Member),
            ask(Copy#copy{expected = Expected ++ [{End, Now}], asked = Now}, Asked);
        false ->
            Member#member{transfer = Copy}
    end.

-spec message(pid(), cuckoo_filter_protocol:message(), #member{}) -> result().
message(
    Pid,
    {offer, Id, Export, LogSize, Size, Age},
    #member{transfer = #copy{id = Id, donor = Pid, offer = none} = Copy, now = Now} = Member
) ->
    {ok, ask(Copy#copy{offer = {Export, LogSize, Size, Now - Age}, progressed = Now}, Member)};
%% After asking again, a piece may overlap the last one.
message(
    Pid,
    {piece, Id, From, Piece},
    #member{transfer = #copy{id = Id, donor = Pid, offset = Offset, expected = [{_, Asked} | _]} = Copy} = Member
) when From =< Offset, Offset < From + byte_size(Piece) ->
    {Now, End} = {Member#member.now, From + byte_size(Piece)},
    Next = Copy#copy{
        offset = End,
        expected = [Each || {Until, _} = Each <- Copy#copy.expected, Until > End],
        progressed = Now,
        pace = cuckoo_filter_pace:answered(End - Offset, Now - Asked, Copy#copy.pace)
    },
    case store(binary_part(Piece, Offset - From, End - Offset), Offset, Next, Member) of
        {ok, Stored} -> {ok, ask(Stored, Member)};
        {error, Reason} -> {error, Reason, abandon(Member)}
    end;
message(Pid, {no_copy, Id}, #member{transfer = #copy{id = Id, donor = Pid}} = Member) ->
    {error, no_copy, abandon(Member)};
message(_, _, Member) ->
    {ok, Member}.

-spec store(binary(), non_neg_integer(), #copy{}, #member{}) -> {ok, #copy{}} | {error, term()}.
store(Piece, Offset, #copy{offer = {_, LogSize, _, _}, log = Log} = Copy, _) when Offset < LogSize ->
    {ok, Copy#copy{log = <<Log/binary, Piece/binary>>}};
store(
    Piece,
    Offset,
    #copy{filter = none} = Copy,
    #member{replica = #replica{filter = #cuckoo_filter{ref = Ref} = Own}} = Member
) ->
    case cuckoo_filter_replica:wrap(fun() -> cuckoo_filter_nif:blank_for(Ref, Piece) end, Own) of
        {ok, Filter} -> store(Piece, Offset, Copy#copy{filter = Filter, front = Piece}, Member);
        Error -> Error
    end;
store(Piece, Offset, #copy{offer = {_, LogSize, _, _}, filter = #cuckoo_filter{ref = Ref}, front = Front} = Copy, _) ->
    case cuckoo_filter_nif:put_piece(Ref, Front, Offset - LogSize, Piece) of
        ok -> {ok, Copy};
        Error -> Error
    end.

-spec is_complete(#copy{}) -> boolean().
is_complete(#copy{offer = {_, _, Size, _}, offset = Size}) -> true;
is_complete(#copy{}) -> false.

%% Opens a copy that is complete.
-spec finish(#member{}) -> {ok, #cuckoo_filter{}, cuckoo_filter_log:log(), #member{}} | {error, term(), #member{}}.
finish(#member{transfer = #copy{offer = {_, _, _, Taken}, filter = Filter, front = Front, log = Log}} = Member) ->
    case cuckoo_filter_nif:end_pieces(Filter#cuckoo_filter.ref, Front, Member#member.now - Taken) of
        ok -> {ok, Filter, cuckoo_filter_log:decode(Log, Taken), abandon(Member)};
        {error, Reason} -> {error, Reason, abandon(Member)}
    end.

%% Asks again for what seems to be lost, and gives up on a donor from which nothing has come for long.
-spec tick(#member{}) -> result().
tick(#member{transfer = #copy{offer = {_, _, Size, _}, offset = Size}} = Member) ->
    {ok, Member};
tick(#member{transfer = #copy{donor = Donor, offer = Offer, progressed = Progressed} = Copy, now = Now} = Member) ->
    IsOverdue = Now - max(Copy#copy.asked, Progressed) >= cuckoo_filter_state:timeout(Member),
    %% Making a large snapshot takes a while, so keep waiting as long as the donor is heard.
    Latest =
        if
            Offer =:= none -> (map_get(Donor, Member#member.peers))#peer.heard;
            true -> Progressed
        end,
    case Now - Latest >= cuckoo_filter_state:patience(Member) of
        true ->
            {error, no_copy, abandon(Member)};
        false when IsOverdue ->
            {ok, ask(Copy#copy{expected = [], pace = cuckoo_filter_pace:slowest(Copy#copy.pace)}, Member)};
        false ->
            {ok, Member}
    end.

%% Lets the donor free its snapshot.
-spec abandon(#member{}) -> #member{}.
abandon(#member{transfer = #copy{donor = Donor}} = Member) ->
    cuckoo_filter_state:emit(collect, send(Donor, copied, Member#member{transfer = none})).
