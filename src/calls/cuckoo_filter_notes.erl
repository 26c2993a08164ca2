%% Notes on how each name is looked after. They outlast any one owner and any one filter.
%%
%% The notes change at every start and stop of an owner, and replacing a `persistent_term' makes the VM scan
%% every process. So they are in a public ETS table. The application's supervisor holds it. If the application
%% is stopped, running owners start it and write their notes again within a second.
-module(cuckoo_filter_notes).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([create/0, get/2, put/3, replace/3, erase/2, forget/1]).
-export([claim/2, drop_claim/1, claimant/1, living_owner/1, owned/0]).

-define(KEYS, [owner, files, followed, refreshed, loaded, save, fill, member, cluster, log]).

-type key() :: claim | owner | files | followed | refreshed | loaded | save | fill | member | cluster | log.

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

%% Returns `false', and changes nothing, if there is no such note.
-spec replace(term(), key(), term()) -> boolean().
replace(Name, Key, Note) ->
    write(fun() -> ets:update_element(?MODULE, {Key, Name}, {2, Note}) end).

%% Returns `false' if the VM is shutting down.
-spec write(fun(() -> Result)) -> Result | false.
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

%% Makes the caller the name's only owner until it exits, unless another process is that.
-spec claim(term(), Path :: binary() | undefined) -> ok | {taken, pid()}.
claim(Name, Path) ->
    case claimant(Name) of
        {Pid, _} when Pid =:= self() ->
            ok;
        {Pid, _} ->
            {taken, Pid};
        none ->
            drop_claim(Name),
            Insert = fun() -> ets:insert_new(?MODULE, {{claim, Name}, {self(), Path}}) orelse again end,
            case write(Insert) of
                again -> claim(Name, Path);
                _ -> ok
            end
    end.

%% The name's owner and its path, from the beginning of its start until it exits.
-spec claimant(term()) -> {pid(), Path :: binary() | undefined} | none.
claimant(Name) ->
    case get(Name, claim) of
        {Pid, _} = Claim -> if_alive(Pid, Claim);
        undefined -> none
    end.

%% Erases the caller's own claim, or a dead process's. It never erases one that another process has made meanwhile.
-spec drop_claim(term()) -> ok.
drop_claim(Name) ->
    case get(Name, claim) of
        {Pid, _} = Claim ->
            IsOver = Pid =:= self() orelse not cuckoo_filter_nif:is_alive(Pid),
            _ = IsOver andalso write(fun() -> ets:delete_object(?MODULE, {{claim, Name}, Claim}) end),
            ok;
        undefined ->
            ok
    end.

%% The note of the name's owner, if that has started and is alive.
-spec living_owner(term()) -> #ownership{} | none.
living_owner(Name) ->
    case get(Name, owner) of
        #ownership{state = running, pid = Pid} = Note -> if_alive(Pid, Note);
        _ -> none
    end.

%% Unlike `is_process_alive/1', this never waits for an owner that is busy.
-spec if_alive(pid(), Note) -> Note | none.
if_alive(Pid, Note) ->
    case cuckoo_filter_nif:is_alive(Pid) of
        true -> Note;
        false -> none
    end.

%% The names that have or had an owner.
-spec owned() -> [term()].
owned() ->
    try
        ets:select(?MODULE, [{{{owner, '$1'}, '_'}, [], ['$1']}])
    catch
        error:badarg -> []
    end.

%% Erases the notes of a name that has been freed, unless another process is its owner. That goes on to look after
%% whichever filter gets the name next.
-spec forget(term()) -> ok.
forget(Name) ->
    case claimant(Name) of
        {Pid, _} when Pid =/= self() ->
            ok;
        _ ->
            lists:foreach(fun(Key) -> erase(Name, Key) end, ?KEYS),
            drop_claim(Name)
    end.
