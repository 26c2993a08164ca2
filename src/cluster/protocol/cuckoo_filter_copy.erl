%% Taking a copy from a donor, one piece at a time. It may take any time, as long as pieces keep arriving.
%%
%% Pieces grow while they arrive quickly, and shrink when they do not. So on a poor link they hold up
%% no other message for long.
-module(cuckoo_filter_copy).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([start/2, message/3, tick/1, abandon/1]).

-import(cuckoo_filter_state, [send/3]).

%% This is under the size at which Erlang distribution counts a connection as busy.
-define(LARGEST_PIECE, (512 bsl 10)).
-define(QUICK, 100).
-define(SLOW, 400).

-type result() ::
    {more, #member{}}
    | {done, #cuckoo_filter{}, cuckoo_filter_log:log(), #member{}}
    | {error, Reason :: term(), #member{}}.

-spec start(pid(), #member{}) -> #member{}.
start(Donor, #member{now = Now, config = #{least_piece := Size}} = Before) ->
    {Id, Member} = cuckoo_filter_state:next_id(Before),
    ask(#copy{id = Id, donor = Donor, piece_size = Size, asked = Now, progressed = Now}, Member).

-spec ask(#copy{}, #member{}) -> #member{}.
ask(
    #copy{id = Id, donor = Donor, offer = Offer, offset = Offset, piece_size = Size} = Copy, #member{now = Now} = Member
) ->
    Message =
        case Offer of
            none -> {copy, Id};
            {Export, _, _, _} -> {next_piece, {Id, Export}, Offset, Size}
        end,
    send(Donor, Message, Member#member{transfer = Copy#copy{asked = Now}}).

-spec message(pid(), cuckoo_filter_protocol:message(), #member{}) -> result().
message(
    Pid,
    {offer, Id, Export, LogSize, Size, Age},
    #member{transfer = #copy{id = Id, donor = Pid, offer = none} = Copy} = Member
) ->
    Now = Member#member.now,
    {more, ask(Copy#copy{offer = {Export, LogSize, Size, Now - Age}, progressed = Now}, Member)};
message(
    Pid, {piece, Id, Offset, Piece}, #member{transfer = #copy{id = Id, donor = Pid, offset = Offset} = Copy} = Member
) ->
    Next = Copy#copy{
        offset = Offset + byte_size(Piece), progressed = Member#member.now, piece_size = next_size(Copy, Member)
    },
    case store(Piece, Offset, Next, Member) of
        {ok, #copy{offer = {_, _, Size, _}, offset = Size} = Whole} -> finish(Whole, abandon(Member));
        {ok, Stored} -> {more, ask(Stored, Member)};
        {error, Reason} -> {error, Reason, abandon(Member)}
    end;
message(Pid, {no_copy, Id}, #member{transfer = #copy{id = Id, donor = Pid}} = Member) ->
    {error, no_copy, abandon(Member)};
message(_, _, Member) ->
    {more, Member}.

-spec next_size(#copy{}, #member{}) -> pos_integer().
next_size(#copy{piece_size = Size, asked = Asked}, #member{now = Now, config = #{least_piece := Least}}) ->
    if
        Now - Asked < ?QUICK -> min(2 * Size, ?LARGEST_PIECE);
        Now - Asked > ?SLOW -> max(Size div 2, Least);
        true -> Size
    end.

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

-spec finish(#copy{}, #member{}) -> result().
finish(#copy{offer = {_, _, _, Taken}, filter = Filter, front = Front, log = Log}, Member) ->
    case cuckoo_filter_nif:end_pieces(Filter#cuckoo_filter.ref, Front, Member#member.now - Taken) of
        ok -> {done, Filter, cuckoo_filter_log:decode(Log, Taken), Member};
        {error, Reason} -> {error, Reason, Member}
    end.

%% Asks again for what seems to be lost, and gives up on a donor from which nothing has come for long.
-spec tick(#member{}) -> result().
tick(
    #member{transfer = #copy{donor = Donor, offer = Offer, asked = Asked, progressed = Progressed} = Copy, now = Now} =
        Member
) ->
    Timeout = cuckoo_filter_state:timeout(Member),
    %% Making a large snapshot takes a while, so keep waiting as long as the donor is heard.
    Latest =
        if
            Offer =:= none -> (map_get(Donor, Member#member.peers))#peer.heard;
            true -> Progressed
        end,
    case Now - Latest >= cuckoo_filter_state:patience(Member) of
        true ->
            {error, no_copy, abandon(Member)};
        false when Now - Asked >= Timeout ->
            {more, ask(Copy#copy{piece_size = map_get(least_piece, Member#member.config)}, Member)};
        false ->
            {more, Member}
    end;
tick(Member) ->
    {more, Member}.

%% Lets the donor free its snapshot.
-spec abandon(#member{}) -> #member{}.
abandon(#member{transfer = #copy{donor = Donor}} = Member) ->
    cuckoo_filter_state:emit(collect, send(Donor, copied, Member#member{transfer = none})).
