%% Answers the calls of members of version 0.3.
-module(cuckoo_filter_v03_server).

-include("../../cuckoo_filter_internal.hrl").
-include("../cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([serve/2]).

-spec serve(term(), tuple()) -> {ok, term()} | {error, term()}.
serve(Name, Request) ->
    case {cuckoo_filter_view:member(Name), Request} of
        {none, {discover, _}} -> {ok, []};
        {none, _} -> {error, no_member};
        {Member, _} -> serve(Name, Member, Request)
    end.

-spec serve(term(), pid(), tuple()) -> {ok, term()} | {error, term()}.
serve(Name, Member, {write, Call, Hashing, Hashes}) ->
    #view{timeout = Timeout} = cuckoo_filter_view:get(Name),
    case cuckoo_filter_remote:hashing(cuckoo_filter_v03_catch_up:filter(Member)) of
        Hashing ->
            Deadline = erlang:monotonic_time(millisecond) + Timeout * 3 div 4,
            case cuckoo_filter_view:call(Member, Call, Hashes, here, Deadline) of
                {ok, _} = Results -> Results;
                Why -> {error, Why}
            end;
        _ ->
            {error, other_hashing}
    end;
serve(Name, Member, {discover, From}) ->
    {ok, [introduce(From, Member, Name)]};
serve(Name, Member, {part, _, Index, Count}) ->
    _ = [Bridge ! progressed || Bridge <- [cuckoo_filter_v03_view:bridge(Name)], Bridge =/= none],
    #cuckoo_filter{ref = Ref} = cuckoo_filter_v03_catch_up:filter(Member),
    {Chunks, Date} = ?IN_TURN(part(Ref, Index, Count)),
    Clock =
        case cuckoo_filter_nif:timing(Ref) of
            {_, Period, _} -> {os:system_time(millisecond), Period};
            undefined -> undefined
        end,
    {ok, #{shape => cuckoo_filter_shape:of_table(Ref), chunks => Chunks, date => Date, clock => Clock}};
serve(Name, Member, {member, _, From, {hello, _} = Hello}) ->
    gen_server:call(introduce(From, Member, Name), {From, Hello}, infinity);
serve(_, _, {member, To, From, Message}) ->
    gen_server:call(To, {From, Message}, infinity).

%% Returns the bridge, once this node's callers send their writes to the old member.
-spec introduce(pid(), pid(), term()) -> pid().
introduce(Old, Member, Name) ->
    Bridge = gen_server:call(Member, {bridge, node(Old)}, infinity),
    cuckoo_filter_v03_bridge:await_listing(Bridge, Old, Name),
    Bridge.
