%% What other nodes may call on this one. The protocol itself is in `cuckoo_filter_protocol'.
%%
%% Every call names the version of the protocol, which is 2.
-module(cuckoo_filter_cluster).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([serve/3]).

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
serve(2, _, clock) ->
    {ok, cuckoo_filter_time:now_ms()};
%% A write from a node whose own member is not running. It has a timeout, or a deadline on this node's clock.
serve(2, Name, {write, Call, Hashing, Hashes, Timeout}) when is_integer(Timeout) ->
    serve(2, Name, {write, Call, Hashing, Hashes, {until, cuckoo_filter_time:now_ms() + Timeout}});
serve(2, Name, {write, Call, Hashing, Hashes, {until, Deadline}}) ->
    case cuckoo_filter_view:is_ready(Name, 1) andalso cuckoo_filter_remote:hashing(cuckoo_filter_names:whereis(Name)) of
        Hashing -> cuckoo_filter_writes:on_behalf(Call, Name, Hashes, Deadline);
        _ -> {error, not_ready}
    end;
serve(_, _, _) ->
    {error, unsupported}.
