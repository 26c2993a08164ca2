%% An owner's hold on its name: claiming it, giving it to the filter, noting whose it is, and leaving it.
-module(cuckoo_filter_ownership).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([claim/1, has_crashed/1, give_name/2, look_after/1, leave_name/2, tidy/1]).

-spec claim(#owner{}) -> ok | {error, {already_started, pid()}}.
claim(#owner{name = Name, path = Path}) ->
    case cuckoo_filter_notes:claim(Name, Path) of
        ok -> ok;
        {taken, Pid} -> {error, {already_started, Pid}}
    end.

%% Whether this start is a restart after a crash.
-spec has_crashed(#owner{}) -> boolean().
has_crashed(#owner{name = Name, id = Id}) ->
    case cuckoo_filter_notes:get(Name, owner) of
        #ownership{state = running, id = Id} -> true;
        _ -> false
    end.

%% Gives the filter the owner's name, unless it has that already and nothing else changes. This is for an owner in no
%% cluster.
-spec give_name(#cuckoo_filter{}, #owner{}) -> ok.
give_name(#cuckoo_filter{ref = Ref, cluster = Cluster} = Filter, #owner{name = Name, refresh_interval = Interval}) ->
    %% A filter that leaves its cluster loses its label, which would not count later writes.
    _ = Cluster =/= false andalso cuckoo_filter_nif:set_label(Ref, <<>>),
    Named = Filter#cuckoo_filter{name = Name, cluster = false, is_replaceable = Interval =/= infinity},
    case cuckoo_filter_names:lookup(Name) of
        Named -> ok;
        _ -> cuckoo_filter_registrar:register(Named)
    end.

%% Notes that the calling process is the name's owner. The notes are lost if the application is stopped.
-spec look_after(#owner{}) -> ok.
look_after(#owner{name = Name, path = Path, files = Files} = Owner) ->
    case cuckoo_filter_notes:get(Name, owner) of
        #ownership{state = running, pid = Pid} when Pid =:= self() ->
            ok;
        _ ->
            _ = claim(Owner),
            cuckoo_filter_notes:put(Name, files, {Path, Files}),
            note(running, Owner)
    end.

%% Call this when an owner shuts down, with the result of its last save.
-spec leave_name(#owner{}, cuckoo_filter_saver:result()) -> ok.
leave_name(#owner{name = Name, on_stop = OnStop} = Owner, Saved) ->
    note(stopped, Owner),
    case cuckoo_filter_names:lookup(Name) of
        undefined ->
            ok;
        Filter ->
            cuckoo_filter_expiry:keep(Filter, undefined),
            free(OnStop, Saved, Name)
    end,
    tidy(Owner).

%% An owner that exits leaves no notes on a name that has no filter. It gives up its claim now, since whoever hears of
%% a failed start may try again before this process is gone.
-spec tidy(#owner{}) -> ok.
tidy(#owner{name = Name}) ->
    _ = cuckoo_filter_names:lookup(Name) =:= undefined andalso cuckoo_filter_notes:forget(Name),
    cuckoo_filter_notes:drop_claim(Name).

-spec free(keep | free, cuckoo_filter_saver:result(), term()) -> ok.
free(keep, _, _) ->
    ok;
free(free, Saved, Name) when Saved =:= ok; Saved =:= {error, not_ready} ->
    cuckoo_filter_registrar:forget(Name);
free(free, {error, _}, Name) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "keeps its name although on_stop is free, because its last save failed. "
        "Call save to keep its elements, and then unregister to free it.",
        []
    ).

-spec note(running | stopped, #owner{}) -> ok.
note(State, #owner{load = File} = Owner) when File =/= undefined ->
    note(State, load, Owner);
note(State, #owner{source = Source} = Owner) ->
    note(State, Source, Owner).

-spec note(running | stopped, cuckoo_filter:source() | load | undefined, #owner{}) -> ok.
note(State, Source, #owner{name = Name, id = Id, timing = Timing, path = Path}) ->
    Note = #ownership{
        state = State, pid = self(), id = Id, timing = Timing, has_path = Path =/= undefined, source = Source
    },
    cuckoo_filter_notes:put(Name, owner, Note).
