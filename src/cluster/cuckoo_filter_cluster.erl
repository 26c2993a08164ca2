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
%% A member of version 0.6 forwards the writes that its node makes after its owner has stopped. That node is about to
%% exit, so its adds would be lost otherwise. A delete is refused: it could arrive late, and remove a later add.
serve(2, Name, {write, Call, {Seed, IsCustom}, Hashes, _Timeout}) when Call =:= add; Call =:= add_new ->
    case cuckoo_filter_view:is_ready(Name, 1) andalso cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{seed = Seed, hashing = Hashing} = Filter when (Hashing =:= custom) =:= IsCustom ->
            {ok, cuckoo_filter_writes:write(Call, Filter, Hashes)};
        _ ->
            {error, not_ready}
    end;
serve(_, _, _) ->
    {error, unsupported}.
