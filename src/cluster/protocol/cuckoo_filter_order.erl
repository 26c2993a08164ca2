%% The rules by which all copies end up alike, in whatever order the writes arrive. They look only at a log.
%%
%% 1. An add is applied after the earlier writes of its origin.
%% 2. A delete also waits for every write that its origin had seen.
%% 3. A delete spares a hash if the log has an add of it that its origin had not seen. Adds win.
%% 4. A clear is a delete of every hash.
%% 5. If the log does not reach back to what the origin had seen, the delete is *blind*. It removes nothing, and the
%%    member must make the others keep those elements too.
-module(cuckoo_filter_order).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([sort/2, is_due/2, is_blind/2, rivals/2, note_rival/2, doomed/2]).

-export_type([rivals/0]).

-type log() :: cuckoo_filter_log:log().
-type vector() :: cuckoo_filter_vector:vector().
%% For each hash that is to be deleted, the latest adds of it that have been applied.
-opaque rivals() :: #{cuckoo_filter:hash() => vector()}.

%% Returns the writes that can be applied, in an order for that, and those that are early, the last first.
-spec sort([#write{}], log()) -> {Due :: [#write{}], Early :: [#write{}]}.
sort(Writes, Log) ->
    sort(Writes, cuckoo_filter_log:vector(Log), Log, [], []).

-spec sort([#write{}], vector(), log(), [#write{}], [#write{}]) -> {[#write{}], [#write{}]}.
sort([#write{origin = Origin, number = Number} = Write | Writes], Vector, Log, Due, Early) ->
    case place(Write, Vector, Log) of
        due -> sort(Writes, Vector#{Origin => Number}, Log, [Write | Due], Early);
        early -> sort(Writes, Vector, Log, Due, [Write | Early]);
        applied -> sort(Writes, Vector, Log, Due, Early)
    end;
sort([], Vector, Log, Due, Early) ->
    case lists:any(fun(Write) -> place(Write, Vector, Log) =/= early end, Early) of
        true -> sort(lists:reverse(Early), Vector, Log, Due, []);
        false -> {lists:reverse(Due), Early}
    end.

-spec is_due(#write{}, log()) -> boolean().
is_due(Write, Log) ->
    place(Write, cuckoo_filter_log:vector(Log), Log) =:= due.

-spec place(#write{}, vector(), log()) -> applied | due | early.
place(#write{origin = Origin, number = Number, seen = Seen}, Vector, Log) ->
    Last = max(cuckoo_filter_vector:get(Origin, Vector), cuckoo_filter_log:last(Origin, Log)),
    case Number =:= Last + 1 andalso cuckoo_filter_vector:covers(Vector, Seen) of
        true -> due;
        false when Number =< Last -> applied;
        false -> early
    end.

-spec is_blind(#write{}, log()) -> boolean().
is_blind(#write{seen = Seen}, Log) ->
    not cuckoo_filter_vector:covers(Seen, cuckoo_filter_log:floor(Log)).

%% Finds the adds in the log that the deletes among these writes may not have seen. The log is read once for all.
-spec rivals([#write{}], log()) -> rivals().
rivals(Writes, Log) ->
    case [Write || #write{kind = delete} = Write <- Writes, not is_blind(Write, Log)] of
        [] ->
            #{};
        [#write{seen = First} | _] = Deletes ->
            SeenByAll = lists:foldl(
                fun(#write{seen = Seen}, Sum) -> cuckoo_filter_vector:meet(Seen, Sum) end, First, Deletes
            ),
            None = maps:from_keys([Hash || #write{hashes = Hashes} <- Deletes, <<Hash:64>> <= Hashes], #{}),
            lists:foldl(fun note_rival/2, None, cuckoo_filter_log:adds_of(None, SeenByAll, Log))
    end.

%% Call this for each write that is applied after `rivals/2'.
-spec note_rival(#write{}, rivals()) -> rivals().
note_rival(#write{kind = add, origin = Origin, number = Number, hashes = Hashes}, Rivals) when map_size(Rivals) > 0 ->
    Note = fun(Hash, Sum) -> Sum#{Hash := (map_get(Hash, Sum))#{Origin => Number}} end,
    lists:foldl(Note, Rivals, [Hash || <<Hash:64>> <= Hashes, is_map_key(Hash, Rivals)]);
note_rival(_, Rivals) ->
    Rivals.

%% The hashes that a delete removes.
-spec doomed(#write{}, rivals()) -> [cuckoo_filter:hash()].
doomed(#write{hashes = Hashes, seen = Seen}, Rivals) ->
    [Hash || <<Hash:64>> <= Hashes, cuckoo_filter_vector:covers(Seen, map_get(Hash, Rivals))].
