# mix run bench/run.exs [SECTION...]

for file <- ~w(measure guest loops report chart earlier nodes),
    do: Code.require_file("support/#{file}.exs", __DIR__)

sections =
  with [] <- System.argv(),
       do:
         ~w(guides calls keys options names compact parallel latency growth expiry windows scale journal cluster members faults releases)

IO.puts(
  "OTP #{System.otp_release()}, Elixir #{System.version()}, #{System.schedulers_online()} scheduler(s)"
)

for section <- sections do
  {module, _} = List.last(Code.require_file("sections/#{section}.exs", __DIR__))
  Bench.Measure.isolated(&module.run/0)
end
