%% Taking a copy from a donor. It may take any time, as long as pieces keep arriving.
%%
%% The member asks for several pieces at once, as many as `cuckoo_filter_pace' allows.
-module(cuckoo_filter_copy).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([start/4, message/5, tick/3, finish/2, abandon/1, activity/1]).

-export_type([copy/0]).

%% This is under the size at which Erlang distribution counts a connection as busy.
-define(LARGEST_PIECE, (512 bsl 10)).
-define(LARGEST_WINDOW, (16 bsl 20)).

-record(copy, {
    config :: cuckoo_filter_message:config(),
    id :: pos_integer(),
    donor :: pid(),
    offer = none :: #offer{} | none,
    %% When the donor's snapshot was taken, on this node's clock.
    taken = 0 :: integer(),
    %% How many bytes have arrived, and the pieces that it has asked for since, oldest first.
    offset = 0 :: non_neg_integer(),
    expected = [] :: [{End :: pos_integer(), Asked :: integer()}],
    pace :: cuckoo_filter_pace:pace(),
    asked :: integer(),
    progressed :: integer(),
    %% First comes the donor's log, and then its snapshot, which goes straight into a filter.
    log = <<>> :: binary(),
    snapshot = none :: {Front :: binary(), #cuckoo_filter{}} | none
}).

-opaque copy() :: #copy{}.
-type result() :: {ok, [cuckoo_filter_message:effect()], copy()} | {error, Reason :: term()}.

-spec start(pos_integer(), Donor :: pid(), integer(), cuckoo_filter_message:config()) -> result().
start(Id, Pid, Now, #{least_piece := Least} = Config) ->
    Pace = cuckoo_filter_pace:new(Least, ?LARGEST_WINDOW),
    ask(Now, [], #copy{config = Config, id = Id, donor = Pid, pace = Pace, asked = Now, progressed = Now}).

-spec activity(copy()) -> {copy, pid(), non_neg_integer(), pos_integer() | unknown}.
activity(#copy{donor = Donor, offer = none}) -> {copy, Donor, 0, unknown};
activity(#copy{donor = Donor, offer = #offer{size = Size}, offset = Offset}) -> {copy, Donor, Offset, Size}.

%% No piece has bytes of both the log and the snapshot.
-spec ask(integer(), [cuckoo_filter_message:effect()], copy()) -> result().
ask(Now, [], #copy{id = Id, donor = Donor, offer = none} = Copy) ->
    {ok, [{send, Donor, {copy, Id}}], Copy#copy{asked = Now}};
ask(Now, Sent, #copy{offer = #offer{log_size = LogSize} = Offer, offset = Offset, expected = Expected} = Copy) ->
    {From, _} = lists:last([{Offset, Now} | Expected]),
    {Window, Least} = {cuckoo_filter_pace:bytes(Copy#copy.pace), map_get(least_piece, Copy#copy.config)},
    Piece = max(min(Window div 4, ?LARGEST_PIECE) div Least, 1) * Least,
    End = lists:min([From + Piece, Offer#offer.size | [LogSize || From < LogSize]]),
    case From < End andalso End - Offset =< Window of
        true ->
            Request = {send, Copy#copy.donor, {next_piece, {Copy#copy.id, Offer#offer.snapshot}, From, End - From}},
            ask(Now, [Request | Sent], Copy#copy{expected = Expected ++ [{End, Now}], asked = Now});
        false ->
            {ok, lists:reverse(Sent), Copy}
    end.

%% `Delay' tells how late an answer to a request of a given time is. `Own' is the filter in use.
-spec message(
    {pid(), cuckoo_filter_message:message()},
    Delay :: fun((integer()) -> integer()),
    integer(),
    #cuckoo_filter{},
    copy()
) ->
    result().
message({Pid, #offer{request = Id} = Offer}, Delay, Now, _, #copy{id = Id, donor = Pid, offer = none} = Copy) ->
    ask(Now, [], Copy#copy{offer = Offer, taken = Now - Offer#offer.age - Delay(Copy#copy.asked), progressed = Now});
%% After asking again, a piece may overlap the last one.
message({Pid, {piece, Id, From, Piece}}, _, Now, Own, #copy{id = Id, donor = Pid, offset = Offset} = Copy) when
    From =< Offset, Offset < From + byte_size(Piece), Copy#copy.expected =/= []
->
    {End, [{_, Asked} | _] = Expected} = {From + byte_size(Piece), Copy#copy.expected},
    case store(binary_part(Piece, Offset - From, End - Offset), Own, Copy) of
        {ok, Stored} ->
            Pace = cuckoo_filter_pace:answered(End - Offset, Now - Asked, Copy#copy.pace),
            Later = [Each || {Until, _} = Each <- Expected, Until > End],
            ask(Now, [], Stored#copy{offset = End, expected = Later, progressed = Now, pace = Pace});
        Error ->
            Error
    end;
message({Pid, {no_copy, Id}}, _, _, _, #copy{id = Id, donor = Pid}) ->
    {error, no_copy};
message(_, _, _, _, Copy) ->
    {ok, [], Copy}.

-spec store(binary(), #cuckoo_filter{}, copy()) -> {ok, copy()} | {error, term()}.
store(Piece, _, #copy{offer = #offer{log_size = LogSize}, offset = Offset, log = Log} = Copy) when Offset < LogSize ->
    {ok, Copy#copy{log = <<Log/binary, Piece/binary>>}};
store(Piece, #cuckoo_filter{ref = Ref} = Own, #copy{snapshot = none} = Copy) ->
    case cuckoo_filter_replica:wrap(fun() -> cuckoo_filter_nif:blank_for(Ref, Piece) end, Own) of
        {ok, Filter} -> store(Piece, Own, Copy#copy{snapshot = {Piece, Filter}});
        Error -> Error
    end;
store(Piece, _, #copy{offer = Offer, offset = Offset, snapshot = {Front, #cuckoo_filter{ref = Ref}}} = Copy) ->
    case cuckoo_filter_nif:put_piece(Ref, Front, Offset - Offer#offer.log_size, Piece) of
        ok -> {ok, Copy};
        Error -> Error
    end.

%% Opens a copy of which all has arrived.
-spec finish(integer(), copy()) -> {ok, #cuckoo_filter{}, cuckoo_filter_log:log()} | {error, term()}.
finish(Now, #copy{taken = Taken, snapshot = {Front, Filter}, log = Log}) ->
    case cuckoo_filter_nif:end_pieces(Filter#cuckoo_filter.ref, Front, Now - Taken) of
        ok -> {ok, Filter, cuckoo_filter_log:decode(Log, Taken)};
        Error -> Error
    end.

%% Asks again for what seems to be lost, and gives up on a donor from which nothing has come for long. Making a large
%% snapshot takes a while, so until the offer it is enough that the donor is heard.
-spec tick(Now :: integer(), Heard :: integer(), copy()) -> result().
tick(_, _, #copy{offer = #offer{size = Size}, offset = Size} = Copy) ->
    {ok, [], Copy};
tick(Now, Heard, #copy{config = #{timeout := Timeout, patience := Patience}, progressed = Progressed} = Copy) ->
    if
        Now - Progressed >= Patience, (Copy#copy.offer =/= none orelse Now - Heard >= Patience) -> {error, no_copy};
        Now - Progressed < Timeout; Now - Copy#copy.asked < Timeout -> {ok, [], Copy};
        true -> ask(Now, [], Copy#copy{expected = [], pace = cuckoo_filter_pace:slowest(Copy#copy.pace)})
    end.

%% Lets the donor free its snapshot.
-spec abandon(copy()) -> [cuckoo_filter_message:effect()].
abandon(#copy{donor = Donor}) ->
    [{send, Donor, copied}, collect].
