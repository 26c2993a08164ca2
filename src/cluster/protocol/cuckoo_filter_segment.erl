%% Some consecutive writes of a log, packed. A segment takes little room, and costs the garbage collector nothing.
%%
%% The hashes of its adds are kept as they are, one binary for each origin. Everything else is nearly the same
%% from write to write, and is compressed. So a single add takes about 13 bytes, and a delete can look for its
%% hashes without unpacking anything.
-module(cuckoo_filter_segment).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([pack/1, unpack/1, adds_any/3, bytes/1]).

-export_type([segment/0]).

%% Fewer writes than this are not worth compressing.
-define(LEAST_COMPRESSED, 16).

-opaque segment() :: {Added :: #{cuckoo_filter_vector:origin() => binary()}, Outlines :: binary()}.
%% An add has the size of its hashes in their place.
-type outline() ::
    #write{} | {cuckoo_filter_vector:origin(), Number :: pos_integer(), Size :: integer(), Time :: integer()}.

-spec pack([#write{}]) -> segment().
pack(Writes) ->
    Adds = [Write || #write{kind = add} = Write <- Writes],
    ByOrigin = maps:groups_from_list(fun(Add) -> Add#write.origin end, fun(Add) -> Add#write.hashes end, Adds),
    Options = [{compressed, 1} || length(Writes) >= ?LEAST_COMPRESSED],
    {
        maps:map(fun(_, Hashes) -> iolist_to_binary(Hashes) end, ByOrigin),
        term_to_binary(lists:map(fun outline/1, Writes), Options)
    }.

-spec outline(#write{}) -> outline().
outline(#write{kind = add, origin = Origin, number = Number, hashes = Hashes, time = Time}) ->
    {Origin, Number, byte_size(Hashes), Time};
outline(Write) ->
    Write.

-spec unpack(segment()) -> [#write{}].
unpack({Added, Outlines}) ->
    Fill = fun
        ({Origin, Number, Size, Time}, Left) ->
            <<Hashes:Size/binary, Rest/binary>> = map_get(Origin, Left),
            Add = #write{origin = Origin, number = Number, kind = add, hashes = Hashes, seen = #{}, time = Time},
            {Add, Left#{Origin := Rest}};
        (Write, Left) ->
            {Write, Left}
    end,
    element(1, lists:mapfoldl(Fill, Added, binary_to_term(Outlines))).

%% Whether one of these origins adds one of the keys of `Hashes'.
-spec adds_any([cuckoo_filter_vector:origin()], #{cuckoo_filter:hash() => term()}, segment()) -> boolean().
adds_any(Origins, Hashes, {Added, _}) ->
    lists:any(fun(Origin) -> has_any(maps:get(Origin, Added, <<>>), Hashes) end, Origins).

-spec has_any(binary(), #{cuckoo_filter:hash() => term()}) -> boolean().
has_any(<<Hash:64, Rest/binary>>, Hashes) -> is_map_key(Hash, Hashes) orelse has_any(Rest, Hashes);
has_any(<<>>, _) -> false.

-spec bytes(segment()) -> pos_integer().
bytes({Added, Outlines}) ->
    maps:fold(fun(_, Hashes, Sum) -> Sum + 96 + byte_size(Hashes) end, 96 + byte_size(Outlines), Added).
