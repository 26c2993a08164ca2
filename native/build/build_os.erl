%% What the other modules need of the operating system: variables, files, programs and their output.
-module(build_os).

-export([setting/1, setting/2, read/1, start/3, run/3, text/1, capture/2, contains/2, fail/2]).

-spec setting(string()) -> string().
setting(Name) ->
    os:getenv(Name, "").

%% An empty variable counts as unset.
-spec setting(string(), string()) -> string().
setting(Name, Default) ->
    case setting(Name) of
        "" -> Default;
        Value -> Value
    end.

-spec read(string()) -> binary().
read(Path) ->
    case file:read_file(Path) of
        {ok, Bytes} -> Bytes;
        {error, Reason} -> fail("cannot read ~ts: ~ts", [Path, file:format_error(Reason)])
    end.

-spec start(string(), [string()], list()) -> port().
start(Program, Args, Options) ->
    open_port({spawn_executable, Program}, [{args, Args}, binary, exit_status, stderr_to_stdout | Options]).

-spec run(string(), [string()], list()) -> {Status :: integer(), Output :: binary()}.
run(Program, Args, Options) ->
    collect(start(Program, Args, Options), <<>>).

-spec collect(port(), binary()) -> {integer(), binary()}.
collect(Port, Output) ->
    receive
        {Port, {data, More}} -> collect(Port, <<Output/binary, More/binary>>);
        {Port, {exit_status, Status}} -> {Status, Output}
    end.

%% A program's output has paths in it.
-spec text(binary()) -> string().
text(Bytes) ->
    case unicode:characters_to_list(Bytes, file:native_name_encoding()) of
        Text when is_list(Text) -> Text;
        _ -> binary_to_list(Bytes)
    end.

-spec capture(binary(), string()) -> [string()].
capture(Text, Pattern) ->
    case re:run(Text, Pattern, [multiline, {capture, all_but_first, list}]) of
        {match, Groups} -> Groups;
        nomatch -> []
    end.

-spec contains(string(), string()) -> boolean().
contains(Text, Part) ->
    string:find(Text, Part) =/= nomatch.

-spec fail(string(), [term()]) -> no_return().
fail(Format, Args) ->
    io:format(standard_error, "cuckoo_filter: " ++ Format ++ "~n", Args),
    halt(1).
