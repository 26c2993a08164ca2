%% The file beside a member's snapshot, which says what writes the snapshot has.
%%
%% `PATH.cluster' has the snapshot's checksum (8 bytes), the length of its label (4), and the label.
%% The save itself writes those, as `PATH.cluster.new', before the snapshot takes its place. This module
%% then adds a CRC-32 (4), the wall clock in milliseconds (8) and the end of the log, and renames the
%% file. Whichever of the two files names the snapshot's checksum counts. If neither does, the
%% snapshot's history is unknown.
-module(cuckoo_filter_checkpoint).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([read/1, complete/2]).

-spec read(binary()) -> cuckoo_filter_replica:history().
read(Path) ->
    Target = cuckoo_filter_keeper:target(Path),
    Checksum = checksum(Target),
    Files = [file:read_file(<<Target/binary, Suffix/binary>>) || Suffix <- [<<".cluster.new">>, <<".cluster">>]],
    case
        [
            {Label, log(Rest)}
         || {ok, <<Sum:8/binary, Size:32, Label:Size/binary, Rest/binary>>} <- Files, Sum =:= Checksum
        ]
    of
        [History | _] -> History;
        [] -> unknown
    end.

-spec checksum(binary()) -> binary() | none.
checksum(Path) ->
    case file:open(Path, [read, raw, binary]) of
        {ok, File} ->
            Last = file:pread(File, max(filelib:file_size(Path) - 8, 0), 8),
            _ = file:close(File),
            case Last of
                {ok, Bytes} -> Bytes;
                _ -> none
            end;
        {error, _} ->
            none
    end.

-spec log(binary()) -> cuckoo_filter_log:log() | none.
log(<<Crc:32, Dated/binary>>) ->
    case {erlang:crc32(Dated), Dated} of
        {Crc, <<Wall:64, Log/binary>>} ->
            cuckoo_filter_log:decode(
                Log, erlang:monotonic_time(millisecond) - max(os:system_time(millisecond) - Wall, 0)
            );
        _ ->
            none
    end;
log(_) ->
    none.

%% Completes the file after a save. `Tail' takes the log in a label, and returns the encoded end of the member's
%% log.
-spec complete(#owner{}, Tail :: fun((cuckoo_filter_log:log()) -> binary())) -> ok.
complete(#owner{path = Path}, Tail) ->
    Final = <<(cuckoo_filter_keeper:target(Path))/binary, ".cluster">>,
    New = <<Final/binary, ".new">>,
    case file:read_file(New) of
        {ok, <<_:8/binary, Size:32, Label:Size/binary>>} ->
            {Then, _, _} = cuckoo_filter_label:read(Label),
            Dated = [<<(os:system_time(millisecond)):64>>, Tail(Then)],
            %% If either fails, the file that is there still has the label.
            _ = file:write_file(New, [<<(erlang:crc32(Dated)):32>> | Dated], [append, raw]),
            _ = file:rename(New, Final),
            ok;
        _ ->
            ok
    end.
