%% An owner's hold on its path. The lock lasts until the owner exits, for any reason.
-module(cuckoo_filter_path).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([open/1, take/1, lock/1, release/1]).

%% How many milliseconds a start waits for another owner to let go of the path, and how often it tries.
-define(PATIENCE, 5000).
-define(PAUSE, 20).

-type error() :: {error, {path_in_use, binary()} | file:posix()}.

%% An owner goes on with the files of the one before it, and so knows which of them are its own.
-spec open(#owner{}) -> #owner{}.
open(#owner{path = undefined} = Owner) ->
    Owner;
open(#owner{name = Name, path = Path} = Owner) ->
    Files =
        case cuckoo_filter_notes:get(Name, files) of
            {Path, Earlier} -> Earlier;
            _ -> cuckoo_filter_nif:files(Path)
        end,
    cuckoo_filter_nif:hold(Files),
    Owner#owner{files = Files}.

%% Locks the path at a start. A restart after a crash must not fail, or the supervisor would give up.
-spec take(#owner{}) -> ok | {error, cuckoo_filter:owner_error()}.
take(#owner{path = undefined}) ->
    ok;
take(#owner{files = Files} = Owner) ->
    case cuckoo_filter_ownership:has_crashed(Owner) of
        true ->
            _ = ?IN_TURN(lock(Files)),
            ok;
        false ->
            take(Owner, cuckoo_filter_time:now_ms() + ?PATIENCE)
    end.

-spec take(#owner{}, Deadline :: integer()) -> ok | {error, cuckoo_filter:owner_error()}.
take(#owner{name = Name, path = Path, files = Files} = Owner, Deadline) ->
    case {?IN_TURN(lock(Files)), cuckoo_filter_time:now_ms() < Deadline} of
        {ok, _} ->
            ok;
        {in_use, true} ->
            timer:sleep(?PAUSE),
            take(Owner, Deadline);
        {in_use, false} ->
            {error, {path_in_use, Path}};
        {{impossible, Reason}, _} ->
            ?LOG_ABOUT(warning, Name, "cannot lock ~ts, and may not be able to save to it. ~ts", [
                Path, cuckoo_filter_reasons:sentence(Reason)
            ]);
        {{error, Reason}, _} ->
            {error, {bad_snapshot, Path, Reason}}
    end.

%% Call this before each save. The lock may have been deleted with its folder, or never have been free.
-spec lock(#owner{}) -> ok | error().
lock(#owner{path = Path, files = Files}) ->
    case ?IN_TURN(lock(Files)) of
        in_use -> {error, {path_in_use, Path}};
        {impossible, _} -> ok;
        Result -> Result
    end.

%% An owner that exits in order calls this, so that the path is free before anyone hears of the exit.
-spec release(#owner{}) -> ok.
release(#owner{files = undefined}) -> ok;
release(#owner{files = Files}) -> ?IN_TURN(unlock(Files)).
