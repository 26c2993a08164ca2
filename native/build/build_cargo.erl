%% Builds the library with cargo: always optimised, and for the target's baseline CPU.
-module(build_cargo).

-export([build/2]).

%% How often a build that is still running says so, in milliseconds.
-define(PROGRESS_INTERVAL, 5000).

-spec build(Root :: string(), BuildDir :: string()) -> binary().
build(Root, BuildDir) ->
    {Cargo, Target} = find(Root),
    TargetDir = filename:absname(build_os:setting("CARGO_TARGET_DIR", BuildDir)),
    Args = string:lexemes("build --release --locked --package cuckoo_nif --color never", " "),
    Where = ["--target", Target, "--target-dir", TargetDir],
    Port = build_os:start(Cargo, Args ++ Where, [{cd, Root}, {env, environment(Target)}]),
    case follow(Port, <<>>, quiet) of
        {0, _} ->
            build_os:read(filename:join([TargetDir, Target, "release", file_name(Target)]));
        {_, Output} ->
            build_os:fail("cargo could not build the native library for ~ts:~n~ts", [Target, build_os:text(Output)])
    end.

%% Returns cargo, and the target to give it.
-spec find(string()) -> {Cargo :: string(), Target :: string()}.
find(Root) ->
    [Least] = build_os:capture(build_os:read(filename:join(Root, "Cargo.toml")), "rust-version = \"(.+)\""),
    Advice = io_lib:format(
        "Install Rust ~s or later with rustup (rustup update stable), or set CUCKOO_FILTER_NIF to a prebuilt "
        "library for ~ts.",
        [Least, build_target:wanted()]
    ),
    Cargo = os:find_executable("cargo"),
    Cargo =/= false orelse build_os:fail("cargo is not on PATH. ~ts", [Advice]),
    {_, About} = build_os:run(Cargo, ["--version", "--verbose"], [{cd, Root}]),
    case build_os:capture(About, "^cargo (\\d+\\.\\d+)") of
        [Version] ->
            numbers(Version) >= numbers(Least) orelse build_os:fail("cargo ~ts is too old. ~ts", [Version, Advice]);
        [] ->
            build_os:fail("cargo does not work. ~ts~n~ts", [Advice, build_os:text(About)])
    end,
    case build_target:asked_for() of
        "" -> {Cargo, lists:append(build_os:capture(About, "^host: (\\S+)"))};
        Target -> {Cargo, Target}
    end.

-spec numbers(string()) -> [integer()].
numbers(Version) ->
    [list_to_integer(Part) || Part <- string:lexemes(Version, ".")].

-spec environment(string()) -> [{string(), string()}].
environment(Target) ->
    Linker = "CARGO_TARGET_" ++ string:uppercase(lists:append(string:replace(Target, "-", "_", all))) ++ "_LINKER",
    %% musl links statically unless told otherwise, and then makes no shared library.
    Dynamic = build_os:setting("RUSTFLAGS") ++ " -C target-feature=-crt-static",
    [{"CARGO_TERM_QUIET", "false"}] ++
        [{"RUSTFLAGS", Dynamic} || build_os:contains(Target, "musl")] ++
        [{Linker, build_os:setting(Linker, Cc)} || Cc <- [build_target:cross_linker()], Cc =/= ""].

-spec file_name(string()) -> string().
file_name(Target) ->
    case {build_target:is_windows(Target), build_os:contains(Target, "apple")} of
        {true, _} -> "cuckoo_nif.dll";
        {_, true} -> "libcuckoo_nif.dylib";
        _ -> "libcuckoo_nif.so"
    end.

%% Collects cargo's output. If there is anything to build, it says so, and then shows the latest step now and then.
-spec follow(port(), binary(), quiet | working) -> {Status :: integer(), Output :: binary()}.
follow(Port, Output, State) ->
    receive
        {Port, {data, More}} ->
            All = <<Output/binary, More/binary>>,
            follow(Port, All, announce(last_step(All), State));
        {Port, {exit_status, Status}} ->
            {Status, Output};
        {progress, Elapsed} ->
            io:format("  after ~b s: ~ts~n", [Elapsed div 1000, last_step(Output)]),
            remind(Elapsed),
            follow(Port, Output, State)
    end.

-spec announce(string(), quiet | working) -> quiet | working.
announce([_ | _], quiet) ->
    io:format("Compiling the native library of cuckoo_filter. This happens once, and takes a minute or two.~n"),
    remind(0),
    working;
announce(_, State) ->
    State.

-spec remind(non_neg_integer()) -> ok.
remind(Elapsed) ->
    _ = erlang:send_after(?PROGRESS_INTERVAL, self(), {progress, Elapsed + ?PROGRESS_INTERVAL}),
    ok.

-spec last_step(binary()) -> string().
last_step(Output) ->
    lists:append(build_os:capture(Output, "(?s).*^ *((?:Compiling|Downloading|Updating|Blocking) [\\w .-]*)")).
