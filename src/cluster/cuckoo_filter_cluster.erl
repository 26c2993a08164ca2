%% The calls between nodes, on both sides. The protocol itself is in `cuckoo_filter_protocol'.
%%
%% Every call names the version of the protocol, which is 2.
-module(cuckoo_filter_cluster).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([call/4, serve/3]).

%% It never connects to a node. The caller may be suspended for as long as that node reads nothing.
-spec call(node(), term(), term(), timeout()) -> {ok, term()} | {error, term()} | no_answer.
call(Node, Name, Request, Timeout) ->
    try lists:member(Node, nodes(connected)) andalso erpc:call(Node, ?MODULE, serve, [2, Name, Request], Timeout) of
        false -> no_answer;
        Answer -> Answer
    catch
        _:_ -> no_answer
    end.

-spec serve(pos_integer(), term(), term()) -> {ok, term()} | {error, term()}.
%% A member that starts, or whose node connects, looks for the others.
serve(2, Name, {meet, From}) ->
    case cuckoo_filter_view:member(Name) of
        none ->
            {ok, none};
        Member ->
            Member ! {met, From},
            {ok, Member}
    end;
serve(2, Name, sync) ->
    {ok, cuckoo_filter_request:sync_if_saved(Name)};
%% A member of version 0.6 forwards the writes that its node makes after its owner has stopped. That node is about to
%% exit, so its adds would be lost otherwise. A delete is refused: it could arrive late, and remove a later add.
serve(2, Name, {write, Call, {Seed, IsCustom}, Hashes, _Timeout}) when Call =:= add; Call =:= add_new ->
    Filter = cuckoo_filter_view:is_ready(Name, 1) andalso cuckoo_filter_names:lookup(Name),
    case is_record(Filter, cuckoo_filter) andalso cuckoo_filter_nif:settings(Filter#cuckoo_filter.ref) of
        #{seed := Seed, custom_hash := IsCustom} -> {ok, cuckoo_filter_writes:write(Call, Filter, Hashes)};
        _ -> {error, not_ready}
    end;
serve(_, _, _) ->
    {error, unsupported}.
