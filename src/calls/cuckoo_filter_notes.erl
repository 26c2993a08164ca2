%% Notes on how each name is looked after. They outlast any one owner and any one filter.
%%
%% The notes change at every start and stop of an owner, and replacing a `persistent_term' makes the VM scan
%% every process. So they are in a public ETS table. The application's supervisor holds it. If the application
%% is stopped, running owners start it and write their notes again within a second.
-module(cuckoo_filter_notes).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([create/0, get/2, put/3, put_new/3, replace/3, erase/2, living_owner/1, owned/0, forget/1]).

%% Under `warned', the first part of a key is not a name but an option that `new/2' has warned of.
-type key() :: owner | refreshed | loaded | member | cluster | log | warned.

-spec create() -> ok.
create() ->
    ?MODULE = ets:new(?MODULE, [named_table, public, {read_concurrency, true}]),
    ok.

-spec get(term(), key()) -> term().
get(Name, Key) ->
    try ets:lookup(?MODULE, {Key, Name}) of
        [{_, Note}] -> Note;
        [] -> undefined
    catch
        error:badarg -> undefined
    end.

-spec put(term(), key(), term()) -> ok.
put(Name, Key, Note) ->
    _ = write(fun() -> ets:insert(?MODULE, {{Key, Name}, Note}) end),
    ok.

%% Returns `false', and changes nothing, if there is such a note already.
-spec put_new(term(), key(), term()) -> boolean().
put_new(Name, Key, Note) ->
    write(fun() -> ets:insert_new(?MODULE, {{Key, Name}, Note}) end).

%% Returns `false', and changes nothing, if there is no such note.
-spec replace(term(), key(), term()) -> boolean().
replace(Name, Key, Note) ->
    write(fun() -> ets:update_element(?MODULE, {Key, Name}, {2, Note}) end).

-spec write(fun(() -> boolean())) -> boolean().
write(Insert) ->
    try
        Insert()
    catch
        error:badarg -> cuckoo_filter_app:ensure_started() =:= ok andalso write(Insert)
    end.

-spec erase(term(), key()) -> ok.
erase(Name, Key) ->
    try ets:delete(?MODULE, {Key, Name}) of
        true -> ok
    catch
        error:badarg -> ok
    end.

%% The note of the name's owner, if that is alive.
-spec living_owner(term()) -> #ownership{} | none.
living_owner(Name) ->
    case get(Name, owner) of
        #ownership{state = running, pid = Pid} = Note ->
            %% Unlike `is_process_alive/1', this never waits for an owner that is busy.
            case cuckoo_filter_nif:is_alive(Pid) of
                true -> Note;
                false -> none
            end;
        _ ->
            none
    end.

%% The names that have or had an owner.
-spec owned() -> [term()].
owned() ->
    try
        ets:select(?MODULE, [{{{owner, '$1'}, '_'}, [], ['$1']}])
    catch
        error:badarg -> []
    end.

%% Erases the notes of a name that has been freed, unless its owner is running. That owner goes on to look after
%% whichever filter gets the name next.
-spec forget(term()) -> ok.
forget(Name) ->
    case living_owner(Name) of
        none -> lists:foreach(fun(Key) -> erase(Name, Key) end, [owner, refreshed, loaded, member, cluster, log]);
        _ -> ok
    end.
