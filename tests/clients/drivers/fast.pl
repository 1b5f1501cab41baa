#!/usr/bin/perl
# Cache::Memcached::Fast, over the text protocol. Arguments: PORT
use 5.036;

use Cache::Memcached::Fast;
use Carp qw(croak);
use JSON::PP;

my $json = JSON::PP->new->canonical->ascii;

sub expect {
    my ( $actual, $wanted ) = @_;
    my ( $got, $want ) = map { $json->encode($_) } $actual, $wanted;
    croak sprintf 'wanted %.200s, got %.200s', $want, $got if $got ne $want;
    return;
}

sub succeeds {
    my ($result) = @_;
    return $result || croak 'the command failed';
}

# The client gives undef for an error, and a defined false value for the server's "no".
sub is_refused {
    my ($result) = @_;
    return ( defined $result && !$result ) || croak 'expected a refusal';
}

my $cache = Cache::Memcached::Fast->new(
    { servers => ["127.0.0.1:$ARGV[0]"], connect_timeout => 10, io_timeout => 10, nowait => 1 } );

succeeds( $cache->set( 'a', { user => 'alice' } ) );
is_refused( $cache->add( 'a', 'other' ) );
my ( $token, $value ) = @{ $cache->gets('a') };
expect( $value, { user => 'alice' } );
succeeds( $cache->cas( 'a', $token, 'first' ) );
is_refused( $cache->cas( 'a', $token, 'second' ) );
succeeds( $cache->append( 'a', q{!} ) );
expect( $cache->gat( 100, 'a' ), 'first!' );

succeeds( $cache->set( 'n', 10 ) );
expect( 0 + $cache->incr( 'n', 5 ), 15 );
expect( 0 + $cache->decr( 'n', 3 ), 12 );
succeeds( $cache->touch( 'n', 100 ) );
succeeds( $cache->delete('n') );
is_refused( $cache->incr( 'n', 1 ) );

# With `nowait`, a call in void context is pipelined and its reply is read later.
my %many = ( large => 'x' x 300_000, map { ( "many:$_" => "value $_" ) } 1 .. 500 );
for my $key ( keys %many ) {
    $cache->set( $key, $many{$key} );
}
expect( $cache->get_multi( 'absent', keys %many ), \%many );
say 'done';
