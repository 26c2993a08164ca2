%% Lists of hashes, and the calls that they belong to.
-module(cuckoo_filter_hashes).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([pack/1, unpack/1, write/3, add/3, of_calls/1, with/3, share_out/2, firsts/1]).
-export([is_local/1, answer/2, answer_all/2, are_due/2]).

-type hash() :: cuckoo_filter:hash().

-spec pack([hash()]) -> binary().
pack(Hashes) -> <<<<Hash:64>> || Hash <- Hashes>>.

-spec unpack(binary()) -> [hash()].
unpack(Packed) -> [Hash || <<Hash:64>> <= Packed].

-spec write(add | add_new | delete | clear, [hash()], #cuckoo_filter{}) -> [cuckoo_filter_nif:result()].
write(clear, [], Filter) ->
    ok = cuckoo_filter_handle:clear(Filter#cuckoo_filter{name = undefined}),
    [];
write(Function, Hashes, Filter) ->
    cuckoo_filter_batch:of_hashes(Function, Filter, Hashes).

%% Stores the hashes of an add, with their age. Returns those that found no room.
-spec add(#cuckoo_filter{}, #write{}, Now :: integer()) -> [hash()].
add(_, #write{hashes = <<>>}, _) ->
    [];
add(#cuckoo_filter{ref = Ref} = Filter, #write{hashes = Hashes, time = Time} = Write, Now) ->
    {Count, Refused} = ?IN_TURN(add_aged(Ref, Hashes, max(Now - Time, 0))),
    <<_:Count/binary-unit:64, Rest/binary>> = Hashes,
    Refused ++ add(Filter, Write#write{hashes = Rest}, Now).

-spec of_calls([#call{}]) -> [hash()].
of_calls([#call{hashes = Hashes}]) -> Hashes;
of_calls(Calls) -> [Hash || #call{hashes = Hashes} <- Calls, Hash <- Hashes].

%% The hashes that have this result.
-spec with(Result, [hash()], [Result | term()]) -> [hash()].
with(_, [], []) -> [];
with(Wanted, [Hash | Hashes], [Wanted | Results]) -> [Hash | with(Wanted, Hashes, Results)];
with(Wanted, [_ | Hashes], [_ | Results]) -> with(Wanted, Hashes, Results).

%% Gives each call its part of the results.
-spec share_out([#call{}], [Result]) -> [{#call{}, [Result]}].
share_out([Call], Results) ->
    [{Call, Results}];
share_out([#call{hashes = [_]} = Call | Calls], [Result | Results]) ->
    [{Call, [Result]} | share_out(Calls, Results)];
share_out([#call{hashes = Hashes} = Call | Calls], Results) ->
    {Own, Rest} = lists:split(length(Hashes), Results),
    [{Call, Own} | share_out(Calls, Rest)].

%% The results of `add_new' in an empty filter.
-spec firsts([hash()]) -> [cuckoo_filter_nif:result()].
firsts(Hashes) ->
    firsts(Hashes, #{}).

%% Do not use `lists:mapfoldl/3' here. The compiler of OTP 27 gives a wrong result if its fun returns these tuples.
-spec firsts([hash()], #{hash() => []}) -> [cuckoo_filter_nif:result()].
firsts([], _) -> [];
firsts([Hash | Hashes], Seen) when is_map_key(Hash, Seen) -> [{error, already_exists} | firsts(Hashes, Seen)];
firsts([Hash | Hashes], Seen) -> [ok | firsts(Hashes, Seen#{Hash => []})].

%% Whether a call is from a caller on this node.
-spec is_local(#call{}) -> boolean().
is_local(#call{from = {peer, _, _}}) -> false;
is_local(#call{}) -> true.

-spec answer(#call{}, cuckoo_filter_message:answer()) -> cuckoo_filter_message:effect().
answer(#call{from = {peer, Pid, Id}}, Answer) -> {send, Pid, {claimed, Id, Answer}};
answer(#call{from = From}, Answer) -> {reply, From, Answer}.

-spec answer_all([#call{}], cuckoo_filter_message:answer()) -> [cuckoo_filter_message:effect()].
answer_all(Calls, Answer) ->
    [answer(Call, Answer) || Call <- Calls].

%% Whether one of the calls must be answered before this time.
-spec are_due([#call{}], integer()) -> boolean().
are_due(Calls, Time) ->
    lists:any(fun(#call{deadline = Deadline}) -> Deadline < Time end, Calls).
