%% What a member saves beside its filter, to say which writes that has.
%%
%% Each save has a *checkpoint*: the length of the filter's label (4 bytes), the label, a CRC-32 of the rest (4), the
%% wall clock in milliseconds (8), and the end of the log. A snapshot's checkpoint is in `PATH.cluster', after the
%% snapshot's checksum (8), or still in `PATH.cluster.new' after a kill. A record of the journal holds its own
%% checkpoint, whose log has only the writes since the save before.
-module(cuckoo_filter_checkpoint).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([encode/3, read/1]).

%% A start reads about this many bytes of the journal's checkpoints.
-define(MOST_BYTES, (16 bsl 20)).
%% The milliseconds by which another member's journal may be behind, besides its `save_interval'.
-define(LONGEST_SAVE, 10000).

%% `Earlier' is the label of the save that this one follows in a journal, or else empty.
-spec encode(Label :: binary(), Earlier :: binary(), #owner{}) -> binary().
encode(Label, Earlier, #owner{name = Name} = Owner) ->
    {{Then, _, _}, Now} = {cuckoo_filter_label:read(Label), cuckoo_filter_time:now_ms()},
    Saved =
        case cuckoo_filter_label:read(Earlier) of
            {Before, _, _} -> cuckoo_filter_log:vector(Before);
            unknown -> #{}
        end,
    Writes =
        case cuckoo_filter_view:log(Name, Saved) of
            none -> Then;
            Log when Earlier =:= <<>> -> cuckoo_filter_log:tail(Then, reach(Owner, Now), Log);
            Log -> cuckoo_filter_log:up_to(Then, Log)
        end,
    Dated = <<(os:system_time(millisecond)):64, (cuckoo_filter_log:encode(Writes, Now))/binary>>,
    <<(byte_size(Label)):32, Label/binary, (erlang:crc32(Dated)):32, Dated/binary>>.

%% If all members are killed, each must still have the writes that the others' journals lack. Those are the writes
%% since the time that this returns.
-spec reach(#owner{}, Now :: integer()) -> integer() | none.
reach(#owner{has_journal = false}, _) -> none;
reach(#owner{save_interval = Interval}, Now) -> Now - min(Interval, 60000) - ?LONGEST_SAVE.

%% The history is unknown if the last save has no checkpoint.
-spec read(binary()) -> cuckoo_filter_replica:history().
read(Path) ->
    Checkpoints =
        case cuckoo_filter_nif:checkpoints(Path, ?MOST_BYTES) of
            {ok, OfRecords, OfSnapshot} -> OfRecords ++ lists:sublist(lists:filter(fun has_label/1, OfSnapshot), 1);
            {error, _} -> []
        end,
    case Checkpoints of
        [<<Size:32, Label:Size/binary, _/binary>> | _] -> {Label, cuckoo_filter_log:decode(logs(Checkpoints))};
        _ -> unknown
    end.

-spec has_label(binary()) -> boolean().
has_label(<<Size:32, _:Size/binary, _/binary>>) -> true;
has_label(_) -> false.

%% The encoded logs up to the first checkpoint that has none, each with its time on this VM's clock.
-spec logs([binary()]) -> [{binary(), integer()}].
logs([<<Size:32, _:Size/binary, Crc:32, Wall:64, Log/binary>> | Older]) ->
    Encoded = cuckoo_filter_time:now_ms() - max(os:system_time(millisecond) - Wall, 0),
    case erlang:crc32([<<Wall:64>>, Log]) of
        Crc -> [{Log, Encoded} | logs(Older)];
        _ -> []
    end;
logs(_) ->
    [].
