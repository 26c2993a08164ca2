%% Why the quick calls on a native filter may be sent the slow way, at no cost to other filters:
%%
%% - A handle stands for its name once that name has been rebuilt. The registrar diverts a filter for as long as the
%%   name may lead to another one.
%% - A fill must pass a key to an add call. Its filter is diverted until it has. The size would not tell, because
%%   others write to that filter too.
-module(cuckoo_filter_diversion).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([to_name/2, leads_to_name/1, for_fill/1, note_add/1, is_fed/1, end_fill/1]).

%% Every lower number stands for a name.
-define(UNFED, (1 bsl 32)).

%% Sets whether the handles with this filter and this name stand for the name.
-spec to_name(#cuckoo_filter{}, boolean()) -> ok.
to_name(#cuckoo_filter{ref = Ref, name = Name}, Holds) ->
    cuckoo_filter_nif:divert(Ref, erlang:phash2(Name, ?UNFED), Holds).

-spec leads_to_name(#cuckoo_filter{}) -> boolean().
leads_to_name(#cuckoo_filter{ref = Ref, name = Name}) ->
    case cuckoo_filter_nif:diversions(Ref) of
        [] -> false;
        Reasons -> lists:member(erlang:phash2(Name, ?UNFED), Reasons)
    end.

%% Returns the handle to give a fill.
-spec for_fill(#cuckoo_filter{}) -> #cuckoo_filter{}.
for_fill(#cuckoo_filter{ref = Ref} = Filter) ->
    cuckoo_filter_nif:divert(Ref, ?UNFED, true),
    Filter#cuckoo_filter{fed = atomics:new(1, [])}.

%% Call this when a caller passes a key to an add call, with what it has given as the filter.
-spec note_add(term()) -> ok.
note_add(#cuckoo_filter{fed = undefined}) ->
    ok;
note_add(#cuckoo_filter{fed = Fed} = Handle) ->
    try atomics:exchange(Fed, 1, 1) of
        0 -> end_fill(Handle);
        _ -> ok
    catch
        %% The handle is from another node or an earlier run, and the call itself will say so.
        error:badarg -> ok
    end;
note_add(?ELIXIR(Filter)) ->
    note_add(Filter);
note_add(_) ->
    ok.

-spec is_fed(#cuckoo_filter{}) -> boolean().
is_fed(#cuckoo_filter{fed = Fed}) ->
    atomics:get(Fed, 1) =:= 1.

%% If a fill is killed instead, its filter is either dropped or filled again.
-spec end_fill(#cuckoo_filter{}) -> ok.
end_fill(#cuckoo_filter{ref = Ref}) ->
    cuckoo_filter_nif:divert(Ref, ?UNFED, false).
