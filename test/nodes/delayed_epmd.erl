%% Stands in for `erl_epmd', and sends each connection that this node makes through a relay on loopback. The relay
%% delays both directions by `-delay MILLISECONDS'.
-module(delayed_epmd).

-export([start_link/0, register_node/3, listen_port_please/2, address_please/3, port_please/2, names/1]).

-define(OPTIONS, [binary, {active, false}, {nodelay, true}, {ip, {127, 0, 0, 1}}, {buffer, 1 bsl 18}]).

start_link() -> erl_epmd:start_link().
register_node(Name, Port, Driver) -> erl_epmd:register_node(Name, Port, Driver).
listen_port_please(Name, Host) -> erl_epmd:listen_port_please(Name, Host).
address_please(Name, Host, Family) -> erl_epmd:address_please(Name, Host, Family).
names(Host) -> erl_epmd:names(Host).

port_please(Name, Address) ->
    case erl_epmd:port_please(Name, Address) of
        {port, Port, Version} ->
            Caller = self(),
            spawn(fun() -> relay(Caller, Address, Port) end),
            receive
                {relay, Own} -> {port, Own, Version}
            end;
        Other ->
            Other
    end.

relay(Caller, Address, Port) ->
    {ok, Listener} = gen_tcp:listen(0, ?OPTIONS),
    Caller ! {relay, element(2, inet:port(Listener))},
    {ok, Near} = gen_tcp:accept(Listener, 10000),
    {ok, Far} = gen_tcp:connect(Address, Port, ?OPTIONS),
    {ok, [[Delay]]} = init:get_argument(delay),
    Read = fun(From, To) -> read(From, spawn_link(fun() -> write(To) end), list_to_integer(Delay)) end,
    spawn_link(fun() -> Read(Near, Far) end),
    Read(Far, Near).

read(Socket, Writer, Delay) ->
    Result = gen_tcp:recv(Socket, 0),
    Writer ! {erlang:monotonic_time(millisecond) + Delay, Result},
    element(1, Result) =:= ok orelse timer:sleep(infinity),
    read(Socket, Writer, Delay).

write(Socket) ->
    receive
        {Due, Result} ->
            timer:sleep(max(Due - erlang:monotonic_time(millisecond), 0)),
            element(1, Result) =:= ok andalso gen_tcp:send(Socket, element(2, Result)) =:= ok orelse exit(closed),
            write(Socket)
    end.
