#!/usr/bin/env escript
%% Puts the native library into priv/ of the compiled application, never into the sources.
%% Every build tool runs this before it compiles. docs/building.md has the settings.
%%
%%     escript native/build.escript MARK APP_DIR BUILD_DIR     (mix)
%%     escript native/build.escript MARK                       (a rebar3 hook, whose variables say where)
%%
%% MARK is from request.script. This file only loads the modules in build/. Start reading at `build_install'.
-mode(compile).

-spec main([string()]) -> ok.
main(Args) ->
    %% So that paths are printed with the bytes that they have.
    [ok = io:setopts(Device, [{encoding, file:native_name_encoding()}]) || Device <- [standard_io, standard_error]],
    Native = filename:dirname(filename:absname(escript:script_name())),
    [load(filename:join(Native, File)) || File <- filelib:wildcard("build/*.erl", Native)],
    case Args of
        ["--try", AppDir] -> build_prebuilt:load_here(filename:dirname(Native), AppDir);
        [Mark | Dirs] -> build_install:run(filename:dirname(Native), Mark, Dirs)
    end.

-spec load(string()) -> {module, module()}.
load(Source) ->
    {ok, Module, Code} = compile:file(Source, [binary, report_errors]),
    {module, _} = code:load_binary(Module, Source, Code).
